from argparse import Namespace

from treekkt.commands.output import report, working
from treekkt.runtime.compiler.cache import CACHE, cache_folder
from treekkt.runtime.compiler.loading import compile_missing, package_kernels
from treekkt.runtime.errors import InputError


def run(arguments: Namespace) -> None:
    kernels = package_kernels()
    with working("compiling"):
        compiled = compile_missing(kernels)
    if CACHE.write_error is not None:
        raise InputError(f"{CACHE.write_error}; set TREEKKT_CACHE_DIR to another folder")
    facts = {"folder": str(cache_folder()), "kernels": len(kernels), "compiled": [kernel.name for kernel in compiled]}
    report(arguments.json, facts, f"compiled {len(compiled)} of {len(kernels)} kernels; all are in {cache_folder()}")
