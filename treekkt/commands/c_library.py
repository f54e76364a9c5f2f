import shlex
import sys
from argparse import Namespace
from pathlib import Path

from treekkt.adapters.native.building import (
    LIBRARY_SUFFIX,
    NATIVE_FOLDER,
    build_library,
    find_libpython,
    why_no_compiler,
)
from treekkt.commands.output import report
from treekkt.formats.text import replacing
from treekkt.runtime.errors import InputError, MissingDependencyError, for_this_system


def run(arguments: Namespace) -> None:
    if reasons := [reason for reason in (why_no_compiler(), _why_no_libpython()) if reason]:
        raise MissingDependencyError("\n".join(reasons))
    folder = Path(arguments.output)
    header = folder / "treekkt.h"
    library = folder / f"libtreekkt{LIBRARY_SUFFIX}"
    code = build_library(NATIVE_FOLDER / "library.c", library.name)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    for path, content in ((library, code), (header, (NATIVE_FOLDER / header.name).read_bytes())):
        with replacing(path) as temporary:
            temporary.write_bytes(content)
    place = shlex.quote(str(folder.absolute()))
    flags = f"-I{place} -L{place} -Wl,-rpath,{place} -ltreekkt"
    if sys.platform == "win32":  # Its shell has other quotes, and it finds a library on the PATH.
        flags = f'-I"{folder.absolute()}" -L"{folder.absolute()}" -ltreekkt'
    facts = {"header": str(header), "library": str(library), "flags": flags}
    report(arguments.json, facts, f"wrote {header} and {library}\nbuild with: cc program.c {flags}")


def _why_no_libpython() -> str | None:
    if find_libpython() is not None:
        return None
    how = for_this_system("Debian: libpython3-dev", "as from python.org", "as from python.org")
    advice = f"install it ({how}), or use a Python that was built with --enable-shared"
    return f"the library must start Python, but {sys.executable} has no shared libpython; {advice}"
