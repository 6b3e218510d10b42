# The step of .ci/run that holds the training code's network to the kernel's. It uses integrations.sh's layers.

# PyTorch stays out of .venv, where the other steps show that nothing else needs it. A CPU build is enough, and
# pip takes that if its configuration offers one. Otherwise Linux gets the CUDA build, of several GB.
training() {
    layer_over_venv "$scratch/training"
    install_in_layer "$scratch/training" torch==2.13.0
    # Should the file skip itself, pytest collects nothing and so fails.
    "$scratch/training/bin/python" -m pytest -q -p no:cacheprovider --basetemp "$scratch/training/tmp" \
        tests/tools/test_training.py
}
