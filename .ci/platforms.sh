# Steps of .ci/run that test the Python package beyond this machine's Python. From x86-64 Debian or Ubuntu.

PORTABLE_TESTS=(tests/test_canceller.py tests/cli/test_demo.py)
LEFT_OUT=node # Words in the names of tests.

# The built wheel in $1/site, by pip's flags that follow, with the tests beside it and no other source.
install_for_platform() {
    local folder=$1
    shift
    .venv/bin/pip wheel -q --no-deps -w "$folder" .
    .venv/bin/pip install -q --no-warn-conflicts --only-binary :all: --target "$folder/site" "$@" "$(echo "$folder"/*.whl)[test]"
    cp -r tests samples pyproject.toml "$folder"
}

# In such a folder, with the command that starts its Python.
test_on_platform() {
    unset PYTHONPATH NUMBA_CACHE_DIR
    "$@" -c 'import platform; print(platform.system(), platform.machine(), platform.python_version())'
    "$@" -m pytest -q -p no:cacheprovider -k "not ($LEFT_OUT)" "${PORTABLE_TESTS[@]}"
    mkdir calls
    cp samples/conversation/{mic,reference}.flac calls
    "$@" -m echocfb cancel calls/mic.flac calls/reference.flac -o clean.wav
    "$@" -m echocfb batch calls -o cleaned --jobs 2
    PYTHONPATH=$checkout "$checkout/.venv/bin/echocfb" cancel -q calls/mic.flac calls/reference.flac -o native.wav
    "$checkout/.venv/bin/python" - <<'PYTHON'
import soundfile

native = soundfile.read("native.wav")[0]
for cleaned in ("clean.wav", "cleaned/cancelled.flac"):
    share = (soundfile.read(cleaned)[0] - native).std() / native.std()
    print(f"{cleaned} differs from this machine's output by {share:.1e} of its level")
    assert share < 0.01
PYTHON
}

# conda-forge's Python for Windows, and the Windows wheels.
windows() (
    require_packages wine wine64
    command -v micromamba >/dev/null || { echo "this step needs micromamba on the path" >&2 && return 1; }
    local folder=$scratch/windows
    micromamba create -q -y -p "$folder/python" --platform win-64 -c conda-forge python=3.11
    # pip reads the dependencies' conditions for this system, so it would miss colorama.
    install_for_platform "$folder" --platform win_amd64 --python-version 3.11 colorama
    cd "$folder"
    echo ../../../site >python/Lib/site-packages/site.pth
    # Wine's own C library lacks functions that NumPy calls, so it takes Microsoft's, from beside Python.
    export WINEPREFIX=$folder/wine WINEDEBUG=-all WINEDLLOVERRIDES="mscoree,mshtml,winedbg.exe=;ucrtbase=n,b"
    # Python under Wine cannot start on a file or a terminal as its streams, so it gets pipes.
    on_pipes() { : | wine python/python.exe "$@" 2>&1 | cat; }
    PORTABLE_TESTS+=(tests/stream tests/files/test_offline.py)
    test_on_platform on_pipes
    wineserver --wait
)

# Debian's Python for ARM64, unpacked and not installed, and the aarch64 wheels.
arm64() (
    require_packages qemu-user
    local folder=$scratch/arm64 package version
    mkdir -p "$folder"/apt/{lists,archives}/partial
    touch "$folder/apt/status"
    local apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o APT::Sandbox::User="$(id -un)"
        -o Dir::State="$folder/apt" -o Dir::State::status="$folder/apt/status" -o Dir::Cache="$folder/apt")
    "${apt[@]}" update
    "${apt[@]}" install --download-only --no-install-recommends python3 libstdc++6
    for package in "$folder"/apt/archives/*.deb; do dpkg -x "$package" "$folder/root"; done
    [[ -e $folder/root/lib ]] || ln -s usr/lib "$folder/root/lib"
    version=$(readlink "$folder/root/usr/bin/python3")
    install_for_platform "$folder" --python-version "${version#python}" --platform=manylinux{2014,_2_{24..36}}_aarch64
    cd "$folder"
    # Python takes this script for itself, so its child processes are emulated too.
    cat >python <<SCRIPT
#!/bin/sh
export PYTHONHOME=$folder/root/usr PYTHONPATH=$folder/site
exec qemu-aarch64 -cpu cortex-a72 -L $folder/root -0 $folder/python $folder/root/usr/bin/python3 "\$@"
SCRIPT
    chmod +x python
    # These cancel much audio, which is too slow under emulation.
    LEFT_OUT+=" or stream_is_cut or unrelated or as_if_it_were_alone or does_not_screen or per_sample"
    test_on_platform ./python
)

# The lower bound of numba in pyproject.toml, with the llvmlite that it takes.
oldest_compiler() (
    local folder=$scratch/oldest
    install_for_platform "$folder" "numba==$(grep -oP '"numba>=\K[\d.]+' pyproject.toml)" ziglang
    cd "$folder"
    python3 -m venv --without-pip python
    echo "$folder/site" >"$(echo python/lib/*/site-packages)/site.pth"
    PORTABLE_TESTS+=(tests/compiled/test_{compiled,safety}.py tests/export)
    cp -r "$checkout"/{docs,examples} .
    test_on_platform python/bin/python
)
