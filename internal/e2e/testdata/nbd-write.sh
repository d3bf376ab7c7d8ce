# Makes a file system over two connections, then syncs numbered files until the server dies.
nbd-client $SERVER /dev/nbd0 -N disk0 -C 2
test "$(ls /sys/block/nbd0/mq | wc -l)" -eq 2 # a queue for each connection
mke2fs -q -t ext4 -b 4096 /dev/nbd0
mount -t ext4 /dev/nbd0 /mnt
cp -a /lib /modules /real /mnt/

yes deleted-and-trimmed | head -c 8388608 >/mnt/deleted
sync
rm /mnt/deleted
sync
fstrim -v /mnt

for n in $(seq 500); do
  { echo "$n"; head -c 200000 /bin/busybox; } >"/mnt/file$n" && sync "/mnt/file$n" /mnt || exit 0
  echo "synced $n"
done
echo "the server was never killed"
exit 1
