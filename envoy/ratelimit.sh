#!/bin/sh
# /bin/ratelimit in the image: the command that deployments of envoyproxy/ratelimit run, and its entry point.

# As the entry point it is also given other commands, such as `tokenwell serve`.
program=$(command -v -- "${1:-}" 2>/dev/null)
case $program in
  */*) if [ -f "$program" ] && [ -x "$program" ]; then exec "$@"; fi ;;
esac

# The reference reads no arguments, so charts pass it all kinds.
exec tokenwell serve --drop-in=true --ignore-unknown-arguments "$@"
