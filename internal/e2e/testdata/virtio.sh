# Uses the volume as a virtual machine's disk. $message is to be left in a file.
mke2fs -q -t ext4 -b 4096 /dev/vda
mount -t ext4 /dev/vda /mnt
cp -a /lib /modules /real /mnt/
echo "$message" >/mnt/message
yes deleted-and-trimmed | head -c 8388608 >/mnt/deleted
sync
rm /mnt/deleted
sync
fstrim -v /mnt
umount /mnt

echo 3 >/proc/sys/vm/drop_caches
e2fsck -f -n /dev/vda
mount -t ext4 /dev/vda /mnt
for dir in lib modules real; do diff -r "/$dir" "/mnt/$dir"; done
umount /mnt
