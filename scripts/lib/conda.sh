# shellcheck shell=bash
# Programs from conda-forge. They are kept in the cache.

conda_cache=${XDG_CACHE_HOME:-$HOME/.cache}/rdma-prereg

# conda_prefix NAME PACKAGE...: prints the directory in which the packages are, and installs them there if they are not.
conda_prefix() (
  prefix=$conda_cache/$1
  mkdir -p "$conda_cache"
  exec 9>"$conda_cache/conda.lock"
  flock 9
  if [[ ! -f $prefix/complete ]]; then
    has_command micromamba || die "${*:2} would come from conda-forge, and there is no micromamba; install it"
    say "installing ${*:2} from conda-forge into $prefix"
    rm -rf "$prefix"
    micromamba create --quiet --yes --prefix "$prefix" --override-channels --channel conda-forge "${@:2}" >&2 ||
      die "${*:2} did not install; try again"
    touch "$prefix/complete"
  fi
  echo "$prefix"
)

# old_glibc_compiler MAJOR: prints a g++ of that version which builds against glibc 2.28, and this host's libibverbs.
old_glibc_compiler() {
  local prefix verbs directory
  prefix=$(conda_prefix "g++-$1" "gxx_impl_linux-64=$1" sysroot_linux-64=2.28) || exit
  verbs=$(g++ -print-file-name=libibverbs.so)
  [[ -f $verbs ]] || die "libibverbs.so is missing; run: npm run setup -- build"
  mkdir -p "$prefix/verbs"
  for directory in infiniband rdma; do ln -sfn "/usr/include/$directory" "$prefix/verbs/$directory"; done
  ln -sf "$(realpath "$verbs")" "$prefix/verbs/libibverbs.so"
  # The compiler's own specs would name its directory in each library that it links.
  sed -i 's|%{!static:-rpath [^}]*}||' "$prefix"/lib/gcc/*/*/specs
  printf '#!/bin/bash\nexec %q -isystem %q -L %q "$@"\n' \
    "$prefix/bin/x86_64-conda-linux-gnu-g++" "$prefix/verbs" "$prefix/verbs" >"$prefix/g++.$$"
  chmod +x "$prefix/g++.$$"
  mv "$prefix/g++.$$" "$prefix/g++"
  echo "$prefix/g++"
}
