# shellcheck shell=bash disable=SC2034 # guest.sh reads the variables
# The command line of guest.sh.

usage() {
  cat <<'USAGE'
Usage: npm run guest -- [options] CMD [ARGS...]

Runs a command as root in a throwaway guest with soft-RoCE (rxe0), in the current directory.
A lone CMD is a shell command line; with ARGS, every word is passed as it is.

  --kernel 6.1|6.12    Debian's kernel series (default 6.12)
  --timeout SECONDS    give up after this long, boot included (default 600)
  --memory SIZE        such as 512M or 4G (default 4G)
  --cpus N             (default 2)
  --append ARGS        more kernel arguments
  --out DIR            a host directory that the guest can write, at the same path
  --env NAME=VALUE     set a variable for the command; repeatable
  --hosts 1|2          with 2, guest0 and guest1 share a wire and each runs CMD
  --kvm                use KVM instead of emulation

The exit status is the command's; 124 after a timeout; 125 if the guest failed or its kernel warned.
USAGE
}

# expect OPTION VALUE PATTERN DESCRIPTION
expect() {
  [[ $2 =~ ^($3)$ ]] || die "$1 takes $4, not '$2'"
}

set_option() {
  local positive='[1-9][0-9]{0,8}'
  case $1 in
    --kernel) expect "$@" '6\.1|6\.12' '6.1 or 6.12'; series=$2 ;;
    --timeout) expect "$@" "$positive" 'a whole number of seconds above 0'; timeout=$2 ;;
    --memory) expect "$@" "${positive}[MmGg](iB)?" 'a size such as 512M or 4G'; memory=${2%iB} ;;
    --cpus) expect "$@" "$positive" 'a whole number above 0'; cpus=$2 ;;
    --append) append+=" $2" ;;
    --out) expect "$@" '.+' 'a directory'; out=$2 ;;
    --env) expect "$@" '[A-Za-z_][A-Za-z0-9_]*=.*' 'NAME=VALUE'; user_environment+=("$2") ;;
    --hosts) expect "$@" '1|2' '1 or 2'; hosts=$2 ;;
    *) die "unknown option $1; --help lists the options" ;;
  esac
}

parse_options() {
  series=6.12 timeout=600 memory=4G cpus=2 append='' out='' hosts=1 kvm=0 user_environment=()
  while [[ ${1:-} == -* ]]; do
    case $1 in
      --) shift; break ;;
      -h | --help) usage; exit ;;
      --kvm) kvm=1 ;;
      --*=*) set_option "${1%%=*}" "${1#*=}" ;;
      *) set_option "$1" "${2:-}"; (($# > 1)) && shift ;;
    esac
    shift
  done

  case $# in
    0) die "no command given; try: npm run guest -- ibv_devinfo" ;;
    1) command=(/bin/bash -c -- "$1") ;;
    *) command=("$@") ;;
  esac
}
