"""`echocfb compile`: build the machine code ahead of time."""

import compileall

import click

from echocfb.errors import EchoCfbError


@click.command("compile")
@click.option("--this-cpu", is_flag=True, help="Only for this machine's kind of CPU, which is quicker.")
def command(this_cpu: bool) -> None:
    """Compile now, so that no later start has to. For an image or an installer.

    The result serves every CPU of this family, and may be read-only.
    """
    from echocfb.combination.per_sample.traced import record_trace
    from echocfb.compiled import store, targets
    from echocfb.core.stream import process_blocks, process_samples
    from echocfb.engine.path_meter import run_path_meter

    for cpu in [targets.best_cpu()] if this_cpu else targets.family_cpus():
        folders = set()
        for entry in (process_blocks, process_samples, run_path_meter, record_trace):
            if not (folder := entry.store_for(cpu)):
                tried = " or ".join(map(str, store.folders()))
                raise EchoCfbError(f"cannot write to {tried}; set NUMBA_CACHE_DIR to a folder that can be")
            folders.add(str(folder))
        click.echo(f"{cpu}: ready in {' and '.join(sorted(folders))}")
    # Some installers leave Python's own compiling to the first start, which in an image is every start.
    compileall.compile_dir(store.PACKAGE, quiet=2)
