# shellcheck shell=bash
# Runs stages two at a time, since most keep only one core busy. A stage's output is shown whole when it ends.
# A failure does not stop the later stages, so one run shows all that is wrong.

stage_slots=${PREREG_TEST_JOBS:-2}
[[ $stage_slots =~ ^[1-9][0-9]?$ ]] || die "PREREG_TEST_JOBS takes a number from 1 to 99, not '$stage_slots'"
stage_logs=$(mktemp -d -t prereg-stages.XXXXXX)
stage_names=()
stage_starts=()
stage_pids=() # of those that are running
stage_results=()
stage_failures=0

show_stage() {
  printf '\n======== %s\n' "${stage_names[$1]}"
  cat "$stage_logs/$1"
}

stop_stages() {
  local index
  for index in "${!stage_pids[@]}"; do
    kill -- "-${stage_pids[index]}" 2>/dev/null || true
    show_stage "$index"
    say "stopped: ${stage_names[index]}"
  done
  wait
  rm -rf "$stage_logs"
}
trap stop_stages EXIT
trap 'exit 129' HUP
trap 'exit 130' INT
trap 'exit 143' TERM

end_stage() {
  local index=$1 verdict=passed
  if ! wait "${stage_pids[index]}"; then
    verdict=FAILED
    stage_failures=$((stage_failures + 1))
  fi
  unset 'stage_pids[index]'
  printf -v 'stage_results[index]' '%s %4d s  %s' "$verdict" $((SECONDS - stage_starts[index])) "${stage_names[index]}"
  show_stage "$index"
  echo "${stage_results[index]}"
}

# await_stages COUNT: waits until no more than so many are running.
await_stages() {
  local index
  while ((${#stage_pids[@]} > $1)); do
    sleep 0.2
    for index in "${!stage_pids[@]}"; do
      kill -0 "${stage_pids[index]}" 2>/dev/null || end_stage "$index"
    done
  done
}

# stage NAME COMMAND...: starts the command once a slot is free.
stage() {
  local index=${#stage_names[@]}
  await_stages $((stage_slots - 1))
  say "starting: $1"
  stage_names[index]=$1
  stage_starts[index]=$SECONDS
  shift
  # A process group of its own lets us stop all that it has started.
  set -m
  "$@" </dev/null &>"$stage_logs/$index" &
  stage_pids[index]=$!
  set +m
}

# Waits for all the stages, lists them, and fails if any did. A log that is cut to its end still shows each failure.
finish_stages() {
  local index
  await_stages 0
  for index in "${!stage_results[@]}"; do
    [[ ${stage_results[index]} == FAILED* ]] || continue
    printf '\n======== the end of: %s\n' "${stage_names[index]}"
    tail -n 60 "$stage_logs/$index"
  done
  printf '\n======== %d s in all\n' "$SECONDS"
  printf '%s\n' "${stage_results[@]}"
  ((stage_failures == 0))
}
