"""Add the README to the site as its home page, and every file outside `docs/` that is linked to.

The Markdown keeps plain relative links, which work in a clone and on any git host.
"""

import os
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

DOCS = Path(__file__).resolve().parents[1]
ROOT = DOCS.parent
README = ROOT / "README.md"

_CODE_OR_LINK = re.compile(r"^(`{3,}).*?^\1$|\]\((?P<target>[^)#:\s]+)(?=[)#])", re.M | re.S)
_UNSEARCHED = "---\nsearch: {exclude: true}\n---\n"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    manual = [DOCS / page.src_uri for page in files.documentation_pages()]
    listed = str(config.nav)
    config.nav = [
        *(config.nav or ()),
        *(uri for uri in map(_uri, manual) if repr(uri) not in listed),
    ]

    sources = [*manual, README]
    for source in sources:  # _relink appends the files that it finds links to
        text = _relink(_markdown(source), source, sources)
        if page := files.get_file_from_path(_uri(source)):
            files.remove(page)
        shown = InclusionLevel.INCLUDED if source in manual else InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, _uri(source), content=text, inclusion=shown))
    return files


def _uri(source: Path) -> str:
    """Return the path in the site of a file or folder of the repository."""
    if source.is_relative_to(DOCS):
        return source.relative_to(DOCS).as_posix()
    return "index.md" if source == README else f"files/{source.relative_to(ROOT).as_posix()}.md"


def _markdown(source: Path) -> str:
    title = f"{_UNSEARCHED}# `{source.relative_to(ROOT).as_posix()}`\n\n"
    if source.is_dir():
        shown = [path for path in sorted(source.glob("[!.]*")) if path.name != "__pycache__"]
        return title + "".join(f"- [`{path.name}`]({path.name})\n" for path in shown)
    try:
        text = source.read_text(encoding="utf-8")
    except UnicodeDecodeError:
        return f"{title}This is not a text file. Open it in a clone.\n"
    return text if source.suffix == ".md" else f"{title}````{source.suffix[1:]}\n{text}\n````\n"


def _relink(text: str, source: Path, sources: list[Path]) -> str:
    """Point each link at its target's place in the site, and add new targets to `sources`."""

    def relink(match: re.Match[str]) -> str:
        if not match["target"]:
            return match[0]
        target = ((source if source.is_dir() else source.parent) / match["target"]).resolve()
        if not (target.exists() and target.is_relative_to(ROOT)):
            return match[0]  # MkDocs reports the broken link
        if not target.is_relative_to(DOCS) and target not in sources:
            sources.append(target)
        return "](" + Path(os.path.relpath(_uri(target), Path(_uri(source)).parent)).as_posix()

    return _CODE_OR_LINK.sub(relink, text)
