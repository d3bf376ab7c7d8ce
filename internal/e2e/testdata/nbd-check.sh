# Checks what nbd-write.sh left. $synced is the last file that it reported.
nbd-client $SERVER /dev/nbd0 -N disk0 -C 2
mount -t ext4 /dev/nbd0 /mnt # replays the journal
for dir in lib modules real; do diff -r "/$dir" "/mnt/$dir"; done
for n in $(seq "$synced"); do
  { echo "$n"; head -c 200000 /bin/busybox; } | cmp - "/mnt/file$n"
done
umount /mnt
e2fsck -f -n /dev/nbd0
nbd-client -d /dev/nbd0
