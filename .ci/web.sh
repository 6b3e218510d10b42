# The step of .ci/run that tests the npm package in Node, and its node and the demo's page in Chromium.
# It uses integrations.sh's layers.

# All of it runs from the built wheel, outside the checkout, so a file that the wheel lacks fails it.
web() {
    [[ -d $scratch/web ]] || web_in_node
    test_web_package --ignore tests/export/web/test_npm_package.py tests/export/web
}

web_in_node() {
    local folder=$scratch/web packages=(chromium)
    command -v npm >/dev/null || packages+=(npm)
    require_packages "${packages[@]}"
    mkdir -p "$folder"
    npm install --silent --no-audit --prefix "$folder/tools" typescript vite
    layer_over_venv "$folder/python"
    .venv/bin/pip wheel -q --no-deps -w "$folder" .
    install_in_layer "$folder/python" --no-deps --ignore-installed "$folder"/echocfb-*.whl
    install_in_layer "$folder/python" playwright ziglang
    cp -r tests examples pyproject.toml "$folder"
    local site=$(echo "$folder"/python/lib/*/site-packages)
    find echocfb/compiled -name '*.kernel' -exec cp --parents -t "$site" {} + # saves a build
    test_web_package tests/export/web/test_npm_package.py
}

test_web_package() (
    cd "$scratch/web"
    unset PYTHONPATH
    [[ $(python/bin/python -c 'import echocfb; print(echocfb.__file__)') == "$PWD"/python/* ]]
    PATH=$PWD/tools/node_modules/.bin:$PATH
    python/bin/python -m pytest -q -p no:cacheprovider --basetemp "$PWD/tmp" -m web "$@"
)
