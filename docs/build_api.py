"""Write api.md from the docstrings of the public names: `make api`."""

import dataclasses
import enum
import inspect
import re
from functools import cached_property
from pathlib import Path

import docstring_parser

import treekkt
from treekkt.formats.text import writing

PAGE = Path(__file__).with_name("api.md")
INTRODUCTION = """# API

Every public name of `treekkt`, from its docstring; `make api` writes this page. [Reference](reference.md) groups the
names by purpose, and has the commands."""


def markdown(text):
    text = re.sub(r":(?:func|class):`(\w+)`", link, text or "")
    return re.sub(r":\w+:`", "`", text).replace("``", "`").replace("::\n", "\n")


def link(match):
    return f"[`{match[1]}`](#{match[1].lower()})" if match[1] in treekkt.__all__ else f"`{match[1]}`"


def signature(name, item):
    shown = [
        one.replace(annotation=one.empty)
        for one in inspect.signature(item).parameters.values()
        if one.name != "self" and not one.name.startswith("_")
    ]
    return [f"```text\n{name}{inspect.Signature(shown)}\n```"]


def body(item):
    """The text, and then each section as a list."""
    parsed = docstring_parser.parse(inspect.getdoc(item) or "", docstring_parser.DocstringStyle.NUMPYDOC)
    parts, sections = [markdown(parsed.short_description), markdown(parsed.long_description)], {}
    for entry in parsed.meta:
        title = {"param": "Parameters", "attribute": "Attributes"}.get(entry.args[0], entry.args[0].capitalize())
        name, kind = getattr(entry, "arg_name", None), getattr(entry, "type_name", None)
        head = " ".join(filter(None, [name and f"`{name}`", kind and (f"({kind})" if name else kind)]))
        line = ": ".join(filter(None, [head, " ".join(markdown(entry.description).split())]))
        if title == "Examples":
            line = "\n".join(filter(None, [entry.snippet, entry.description]))
        sections.setdefault(title, []).append(line)
    for title, lines in sections.items():
        listed = "\n".join(["```pycon", *lines, "```"] if title == "Examples" else (f"- {line}" for line in lines))
        parts.append(f"**{title}**\n\n{listed}")
    return [part for part in parts if part]


def members(name, owner):
    parts, properties = [], []
    for member, item in inspect.getmembers(owner):
        function = getattr(item, "fget", None) or getattr(item, "func", item)
        if member.startswith("_") or not str(getattr(function, "__module__", "")).startswith("treekkt"):
            continue
        if isinstance(item, property | cached_property):
            text = " ".join(markdown(inspect.getdoc(item)).partition("\n\n")[0].split())
            properties.append(f"- `{member}`" + f": {text}" * bool(text))
        elif inspect.isroutine(item):
            parts += [f"### {name}.{member}", *signature(member, item), *body(item)]
    if isinstance(owner, enum.EnumMeta):
        properties = [f"- `{one.name}`: `{one.value!r}`" for one in owner]
    return ["**Members**\n\n" + "\n".join(properties)] * bool(properties) + parts


def page():
    names = sorted(treekkt.__all__, key=lambda name: (name.lower(), name))
    parts = [INTRODUCTION]
    for name in names:
        item = getattr(treekkt, name)
        # Users get objects of the other classes from functions, and do not make them.
        is_made = not inspect.isclass(item) or dataclasses.is_dataclass(item) or "Parameters\n" in (item.__doc__ or "")
        parts += [f"## {name}", *(signature(name, item) if is_made else []), *body(item)]
        parts += members(name, item) if inspect.isclass(item) else []
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    with writing(PAGE) as stream:
        stream.write(page())
