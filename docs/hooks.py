"""What the site holds besides these pages: the README as its first page, and a reference of every public name."""

import logging
import re
from collections.abc import Iterator
from pathlib import Path

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
# A link from a page to a file of the repository, outside docs/.
OUTSIDE = re.compile(r"\]\(\.\./([^)#]+)\)")


class FencedExamples(griffe.Extension):
    """Shows the doctests in a docstring as code. Markdown would take them for quotations."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring is not None:
            obj.docstring.value = re.sub(r"(?m)^>>> .*(\n.+)*", "```pycon\n\\g<0>\n```", obj.docstring.value)


def modules_in(package: griffe.Module) -> Iterator[griffe.Module]:
    yield package
    for member in package.members.values():
        if not member.is_alias and member.is_module:
            yield from modules_in(member)


def reference_pages() -> dict[str, str]:
    """For each package, an entry for each object that some ``__all__`` lists, under its shortest path."""
    package, shortest = griffe.load("mixedac_pl", search_paths=[ROOT]), {}
    for module in sorted(modules_in(package), key=lambda one: len(one.path)):
        for name in map(str, module.exports or ()):
            shortest.setdefault(module[name].canonical_path, module[name])
    pages: dict[str, str] = {}
    for part in sorted(shortest.values(), key=lambda part: (part.path.count("."), part.path.lower())):
        if not (part.is_attribute or part.docstring):
            logging.getLogger("mkdocs").warning("%s is public, and has no docstring.", part.path)
        home = ".".join(part.path.split(".")[:-1][:2])
        entry = f"\n::: {part.path}\n    options: {{show_if_no_docstring: {part.is_attribute}}}\n"
        pages[home] = pages.get(home, f"# {home}\n") + entry
    return dict(sorted(pages.items()))


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for name, page in (("README.md", "index.md"), ("CHANGELOG.md", "CHANGELOG.md")):
        text = re.sub(r'(\]\(|src=")docs/', r"\1", (ROOT / name).read_text("utf-8"))
        files.append(File.generated(config, page, content=text))
    linked = {path for page in files.documentation_pages() for path in OUTSIDE.findall(page.content_string)}
    for path in {"LICENSE", *linked}:
        files.append(File.generated(config, path, abs_src_path=str(ROOT / path)))
    (section,) = (entry["Python"] for part in config.nav for entry in part.get("Reference", ()) if "Python" in entry)
    for package, page in reference_pages().items():
        files.append(File.generated(config, f"python/{package}.md", content=page))
        section.append({package: f"python/{package}.md"})
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    return OUTSIDE.sub(r"](\1)", markdown)
