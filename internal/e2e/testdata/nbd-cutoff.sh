# Keeps readers busy while the server cuts their device off, and waits for each to get an error.
# cut_off HOW [OPTION...] has the test do HOW to a device that was connected with those options.
cut_off() {
  how=$1
  shift
  until nbd-client $SERVER /dev/nbd0 -N disk0 "$@" >/dev/null; do sleep 0.2; done
  for reader in 1 2 3 4 5 6 7 8; do
    (
      while dd if=/dev/nbd0 of=/dev/null bs=64k iflag=direct status=none 2>/dev/null; do :; done
      touch "/tmp/$how.$reader"
    ) &
  done
  until [ "$(awk '{print $1}' /sys/block/nbd0/stat)" -gt $((reads + 300)) ]; do sleep 0.1; done
  echo "busy until $how"
  for _ in $(seq 200); do
    ended=$(ls /tmp | grep -c "^$how") || true
    [ "$ended" -lt 8 ] || break
    sleep 0.2
  done
  echo "$ended of 8 readers ended after $how"
  nbd-client -d /dev/nbd0
  wait
  reads=$(awk '{print $1}' /sys/block/nbd0/stat)
  [ "$ended" -eq 8 ] || failed=1
}

reads=0 failed=0
dmesg -n 1 # the errors would fill the console
cut_off stop
cut_off restore
cut_off kill -timeout 5
exit $failed
