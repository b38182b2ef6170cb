#!/bin/sh
# /bin/ratelimit in the image: the command that deployments of envoyproxy/ratelimit run.
exec tokenwell serve --drop-in "$@"
