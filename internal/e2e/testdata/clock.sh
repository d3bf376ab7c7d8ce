# Steps the clock under a volume with history and a schedule.
shift_clock() { date -s "@$(($(date +%s) + $1))" >/dev/null; }
uptime_ms() { awk '{printf "%d", $1 * 1000}' /proc/uptime; }
# commit TEXT flushes a write, and leaves time on both sides of $at and $uptime, which name its state.
commit() {
  echo "$1" | dd of="$disk" bs=4096 conv=sync,notrunc,fsync oflag=direct status=none
  sleep 1.5
  at=$(date -u +%Y-%m-%dT%H:%M:%SZ) uptime=$(uptime_ms)
  sleep 1.5
}
# holds TEXT WHEN rewinds to a time or an age.
holds() {
  varve snapshot create disk0@then --at "$2"
  varve volume export disk0@then then.raw >/dev/null
  varve snapshot delete disk0@then
  test "$(tr -d '\0' <then.raw)" = "$1"
  rm then.raw
}
# Busybox sets whole seconds, so a clock that is set back is not quite as it was.
holds_or_is_refused() {
  if varve snapshot create disk0@maybe --at "$2" 2>refusal; then
    varve snapshot delete disk0@maybe
    holds "$1" "$2"
  else
    grep 'not certain' refusal
  fi
}
newest_scheduled() { varve snapshot list disk0 | awk '/@auto-/ {name = $1} END {print name}'; }
schedule_is_past() { test "$(newest_scheduled)" != "$1"; }
year=31536000

start --volume disk0=4K
varve volume set disk0 --history 1h --snapshot-every 1s --snapshot-keep 3 >/dev/null
disk=$(varve attach disk0)
commit first && first=$at

step the clock is ten minutes ahead for three seconds
shift_clock 600
commit ahead
eventually grep -q 'clock has been stepped' server.log
shift_clock -600
commit second && second=$at
commit third && third=$uptime
holds second "$second"
holds_or_is_refused first "$first"
eventually schedule_is_past "$(newest_scheduled)"

step the server starts with a clock that is a year ahead
varve detach disk0
crash
shift_clock $year
start
varve volume compact disk0
eventually schedule_is_past "$(newest_scheduled)"
shift_clock -$year
eventually schedule_is_past "$(newest_scheduled)"
disk=$(varve attach disk0)
commit fourth
holds third "$(($(uptime_ms) - third))ms"
holds_or_is_refused first "$first"
grep -h 'clock' server.log
