#!/usr/bin/env bash
# Checks for a C compiler (FFCx) and for the libraries that Gmsh and off-screen PyVista load.
# As root on Debian or Ubuntu it installs what is missing. Elsewhere it says what to install.
set -euo pipefail

missing=()
command -v cc >/dev/null || missing+=(build-essential)
if [ "$(uname)" = Linux ]; then
    libraries=$(PATH="$PATH:/sbin:/usr/sbin" ldconfig -p)
    while read -r library packages; do
        # shellcheck disable=SC2206
        grep -qF "$library" <<<"$libraries" || missing+=($packages)
    done <<'LIST'
libGL.so.1 libgl1
libGLU.so.1 libglu1-mesa
libEGL.so.1 libegl1
libEGL_mesa.so.0 libegl-mesa0 libgl1-mesa-dri
libXcursor.so.1 libxcursor1
libXft.so.2 libxft2
libXinerama.so.1 libxinerama1
libXrender.so.1 libxrender1
libgomp.so.1 libgomp1
LIST
fi
# One test opens a window on Xvfb. It is skipped without that, so nobody is asked to install it.
if [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null && ! command -v xvfb-run >/dev/null; then
    missing+=(xvfb xauth libglx-mesa0)
fi
[ ${#missing[@]} -gt 0 ] || exit 0

if [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
else
    echo "Some system packages are missing. On Debian or Ubuntu, run" >&2
    echo "    sudo apt-get install ${missing[*]}" >&2
    echo "or install your system's equivalents. To go on without them, set SKIP_SYSTEM_CHECK=1." >&2
    [ -n "${SKIP_SYSTEM_CHECK:-}" ]
fi
