"""What MkDocs needs to turn the manual's plain Markdown files into a site that works without a network."""

import html
import posixpath
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
_LINK = re.compile(r"(?<=\]\()(?!\w+://|#)[^)#\s]+")
"""The path in a Markdown link to another file."""
_EQUATION = re.compile(r'<(div|span) class="arithmatex">\s*\\[\[(](.*?)\\[\])]\s*</\1>', re.DOTALL)


def _in_repository(page: File, link: str) -> str:
    """Return the path from the repository's root of the file that a link on this page leads to."""
    folder = "" if page.src_uri == "index.md" else posixpath.dirname(f"docs/{page.src_uri}")
    return posixpath.normpath(posixpath.join(folder, link))


def _in_site(path: str) -> str:
    """Return the place in the site of a file of the repository. Text outside docs/ is shown as a listing."""
    if path.startswith("docs/") or path == "README.md":
        return path.removeprefix("docs/") if path != "README.md" else "index.md"
    return f"repository/{path}" if path.endswith(".ipynb") else f"repository/{path}.md"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the README as the home page, and each file outside docs/ that a page links to."""
    files.append(File.generated(config, "index.md", abs_src_path=str(ROOT / "README.md")))
    pages = files.documentation_pages()
    for path in {_in_repository(page, link) for page in pages for link in _LINK.findall(page.content_string)}:
        if (place := _in_site(path)).startswith("repository/") and (ROOT / path).is_file():
            text = (ROOT / path).read_text(encoding="utf-8")
            if place.endswith(".md"):
                language = "python" if path.endswith(".py") else "text"
                text = f"# `{path}`\n\n````{language}\n{text}````\n"
            files.append(File.generated(config, place, content=text, inclusion=InclusionLevel.NOT_IN_NAV))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """Point the links at the files' places in the site, and undo the escapes that only GitHub's tables need."""
    if page.file.src_uri.startswith("repository/"):
        return markdown
    here = posixpath.dirname(page.file.src_uri) or "."
    markdown = _LINK.sub(lambda link: posixpath.relpath(_in_site(_in_repository(page.file, link[0])), here), markdown)
    return re.sub(r"`[^`\n]+`", lambda code: code[0].replace(r"\|", "|"), markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Typeset each equation as MathML, which browsers draw without a script."""

    def typeset(equation: re.Match[str]) -> str:
        tag, latex = equation[1], html.unescape(equation[2]).strip()
        return f'<{tag} class="equation">{convert(latex, display="block" if tag == "div" else "inline")}</{tag}>'

    return _EQUATION.sub(typeset, content)
