# shellcheck shell=bash
# Reading a guest's console.

# The first line of a kernel report. Those of slub_debug start with BUG, those of page_poison with pagealloc.
kernel_report='^\[ *[0-9.]+\] (WARNING|BUG|Oops|kernel BUG|Kernel panic|general protection fault|watchdog: BUG|UBSAN|pagealloc:)'

has_kernel_report() {
  grep -aEq "$kernel_report" "$1"
}

# The lines before a report often give its cause.
show_kernel_report() {
  grep -aE -m1 -B10 -A80 "$kernel_report" "$1" | tr -d '\r' >&2
}

show_console_tail() {
  if [[ -s $1 ]]; then
    tail -n 40 "$1" | tr -d '\r' >&2
  else
    echo '(the console is empty)' >&2
  fi
}
