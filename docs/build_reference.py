"""Write reference.md from the docstrings."""

import inspect
from pathlib import Path

import xarray as xr

import xalloc


def entry(name, item):
    try:
        signature = inspect.signature(item)
        plain = [p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"]
        call = f"{name}{inspect.Signature(plain)}"
    except ValueError:
        call = name
    summary, _, rest = inspect.getdoc(item).partition("\n")
    return f"## {name}\n\n{summary.replace('``', '`')}\n\n```text\n{call}\n{rest}\n```\n"


def text():
    parts = [
        "# Reference\n\nMade from the docstrings by `build_reference.py`. A function whose first argument is "
        "a pool or a pmf\nis also a method of its `.alloc`.\n"
    ]
    for name in sorted(xalloc.__all__, key=str.lower):
        parts.append(entry(name, getattr(xalloc, name)))
    for title, owner in (("Frequency", xalloc.Frequency), ("plot", type(xr.Dataset().alloc.plot))):
        parts += [entry(f"{title}.{name}", item) for name, item in vars(owner).items() if name[0] != "_"]
    return "\n".join(parts)


if __name__ == "__main__":
    Path(__file__).with_name("reference.md").write_text(text(), encoding="utf-8", newline="\n")
