#!/bin/sh
# Offers the echo-free microphone on the running PipeWire, until it is stopped or the server goes.
set -e
cd "$(dirname "$0")"
# PipeWire loads plug-ins only from these folders. The loader reads $ORIGIN as libpipewire's own.
export SPA_PLUGIN_DIR="${SPA_PLUGIN_DIR:-\$ORIGIN/spa-0.2}:."
exec pipewire -c "$PWD/echocfb.conf"
