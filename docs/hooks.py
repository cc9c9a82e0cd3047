"""The pages of the site that are generated: the README, the notebooks, and the reference of names and commands."""

import html
import json
import re
from pathlib import Path

import typer
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

from follijax.cli import app

ROOT = Path(__file__).parents[1]
SECTIONS = {
    "data": "Records",
    "models": "Models",
    "solvers": "Solving",
    "fitting": "Fitting",
    "study": "Studies",
    "trials": "Trials",
    "sweeps": "Sweeps",
    "report": "Figures and export",
    "errors": "Errors",
}
# Links that work in the repository, and what they become on the site.
LINKS = {
    r"(\]\(|src=\")docs/": r"\1",
    r"\]\((?:\.\./)?data/README\.md": "](datasets.md",
    r"\]\((?:\.\./)?notebooks/([\w-]+)\.ipynb": r"](notebooks/\1.md",
    r"\]\(notebooks\)": "](notebooks/1-fit-a-cow.md)",
    r"\]\(\.\./docs/": "](../",
}


def on_files(files: Files, config: MkDocsConfig) -> None:
    pages = {
        "index.md": _text("README.md"),
        "datasets.md": _text("data/README.md"),
        "CITATION.cff": _text("CITATION.cff"),
        "python.md": _python_page(),
        "commands.md": _commands_page(),
        **{
            f"notebooks/{path.stem}.md": _notebook_page(path)
            for path in ROOT.glob("notebooks/*.ipynb")
        },
    }
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))


def on_page_markdown(markdown: str, **_: object) -> str:
    for pattern, replacement in LINKS.items():
        markdown = re.sub(pattern, replacement, markdown)
    return markdown


def on_page_content(content: str, **_: object) -> str:
    """Turn equations into MathML, which browsers draw without a script or a network."""
    equation = re.compile(r'<div class="arithmatex">\s*\\\[(.*?)\\\]\s*</div>', re.DOTALL)
    return equation.sub(
        lambda match: f"<p>{convert(html.unescape(match[1]), display='block')}</p>", content
    )


def _text(path: str) -> str:
    return (ROOT / path).read_text(encoding="utf-8")


def _python_page() -> str:
    public = re.findall(r"from \.(\S+) import (\w+) as", _text("follijax/__init__.pyi"))
    lines = [
        "# Python",
        "Every name is in the package itself. The examples begin with `import follijax as fj`.",
    ]
    for package, title in SECTIONS.items():
        lines += [
            f"## {title}",
            *(
                f"::: follijax.{module}.{name}"
                for module, name in public
                if module.startswith(package)
            ),
        ]
    lines += ["## What all models share", "::: follijax.models.base.Model"]
    return "\n\n".join(lines)


def _commands_page() -> str:
    lines = ["# Commands"]
    for name, command in typer.main.get_command(app).commands.items():
        context = command.context_class(command, info_name=f"follijax {name}", terminal_width=100)
        lines += [f"## {name}", f"```text\n{command.get_help(context)}\n```"]
    return "\n\n".join(lines)


def _notebook_page(path: Path) -> str:
    blocks = []
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        blocks.append(source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```")
        for output in cell.get("outputs", ()):
            data = {
                kind: "".join(parts)
                for kind, parts in output.get("data", {"text/plain": output.get("text")}).items()
            }
            if "image/png" in data:
                blocks.append(
                    "![The figure that this cell "
                    f"draws](data:image/png;base64,{data['image/png'].strip()})"
                )
            else:
                blocks.append(f"```text\n{data['text/plain'].rstrip()}\n```")
    return "\n\n".join(blocks)
