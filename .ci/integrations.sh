# The step of .ci/run that tests the newest and the oldest pipecat and LiveKit Agents. `tests` has whichever
# release pip chose, and pip falls back to an older one without a word when a dependency is out of reach.

FRAMEWORKS=(pipecat-ai livekit-agents)

# A virtual environment in $1 that sees .venv's packages behind its own, so that only what differs is installed.
# Last on its path come the stand-ins, which a real package therefore hides.
layer_over_venv() {
    .venv/bin/python -m venv --without-pip "$1"
    printf '%s\n' "$PWD" "$PWD"/.venv/lib/*/site-packages "$PWD/tests/integrations/stand_ins" \
        >"$(echo "$1"/lib/*/site-packages)/below.pth"
}

# In such a layer. Its conflicts are with packages below it that these tests do not use.
install_in_layer() {
    "$1/bin/python" -m pip install -qq --no-compile --no-warn-conflicts "${@:2}"
}

install_oldest_frameworks() {
    local name pins=()
    for name in "${FRAMEWORKS[@]}"; do
        pins+=("$name==$(grep -oP "\"$name>=\K[\d.]+" pyproject.toml)")
    done
    install_in_layer "$1" "${pins[@]}"
}

# With --no-deps pip has no reason to fall back. Each dependency then follows by itself, or is named.
install_newest_frameworks() {
    local requirement unmet
    install_in_layer "$1" --no-deps --upgrade "${FRAMEWORKS[@]}"
    unmet=$("$1/bin/python" tests/integrations/unmet_requirements.py "${FRAMEWORKS[@]}")
    for requirement in $unmet; do
        install_in_layer "$1" "$requirement" 2>/dev/null || echo "pip cannot install $requirement; testing without it"
    done
}

# For "newest" or "oldest", with pytest's arguments after it.
test_frameworks() {
    local python=$scratch/$1/bin/python
    echo "$1:" $("$python" -m pip freeze | grep -E '^(pipecat-ai|livekit-agents)==')
    "$python" -m pytest -q -p no:cacheprovider --disable-warnings --basetemp "$scratch/$1/tmp" \
        tests/integrations/test_{pipecat*,twilio,livekit*}.py "${@:2}"
}

frameworks_on_a_virtual_clock() {
    layer_over_venv "$scratch/$1"
    "install_$1_frameworks" "$scratch/$1"
    # The second seed and the calls with no filter say nothing more about a release.
    test_frameworks "$1" -m "not real_time" -k "not ([11- or without_the_filter)"
}

# Runs the command for both at once, with "newest" or "oldest" as its first argument.
for_newest_and_oldest() {
    "$1" oldest "${@:2}" >"$scratch/oldest.log" 2>&1 &
    local oldest=$!
    "$1" newest "${@:2}" &
    local newest=$! status=0
    wait "$newest" || status=$?
    wait "$oldest" || status=$?
    cat "$scratch/oldest.log"
    return "$status"
}

# It plays audio in real time, so nothing else may run beside it.
integrations() {
    [[ -d $scratch/newest ]] || for_newest_and_oldest frameworks_on_a_virtual_clock
    for_newest_and_oldest test_frameworks -m real_time
}
