# A step of .ci/run: the exports that are made of the package's own C, CMake and pkg-config files.

# From the built wheel, outside the checkout. After `c_library` it finds its kernels compiled.
exports_from_wheel() (
    local folder=$scratch/exports
    .venv/bin/pip install -q --no-deps --no-compile --target "$folder/site" .
    find echocfb/compiled -name '*.kernel' -exec cp --parents -t "$folder/site" {} +
    cp -r docs tests pyproject.toml "$folder"
    cd "$folder"
    export PYTHONPATH=$folder/site
    "$checkout/.venv/bin/python" -c 'import echocfb, os; assert echocfb.__file__.startswith(os.environ["PYTHONPATH"])'
    "$checkout/.venv/bin/pytest" -q -k "manuals or cmake or pkg_config" tests/export/test_{ladspa,build_systems}.py
    "$checkout/.venv/bin/pytest" -q -k gives_pythons tests/export/test_pipewire.py
)
