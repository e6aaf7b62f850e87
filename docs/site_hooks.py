"""For MkDocs: bring in the README and the notebooks, and turn formulas into MathML, which needs no script."""

import html
import posixpath
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parent.parent
PAGES = {"index.md": "README.md"} | {page: page for page in ("CONTRIBUTING.md", "jaxmt/datasets/NOTICE.md")}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    contents: dict[str, str | bytes] = {page: (ROOT / source).read_text() for page, source in PAGES.items()}
    contents |= {f"examples/{script.name}": script.read_text() for script in ROOT.glob("examples/*.py")}
    for notebook in ROOT.glob("examples/*.ipynb"):
        text, made = MarkdownExporter().from_filename(str(notebook), {"output_files_dir": notebook.stem})
        contents[f"examples/{notebook.stem}.md"] = text
        contents |= {f"examples/{name}": picture for name, picture in made["outputs"].items()}
    for name, content in contents.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Links are written for the repository, where docs/ is one folder among others."""
    here = page.file.src_uri
    source = PAGES.get(here, here if page.file.generated_by else f"docs/{here}")

    def on_site(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[1]))
        target = target.removeprefix("docs/").replace("README.md", "index.md").replace(".ipynb", ".md")
        return "](" + posixpath.relpath(target, posixpath.dirname(here) or ".")

    return re.sub(r"\]\((?!https:)([^)#]+)", on_site, markdown)


def on_page_content(content: str, **_: object) -> str:
    def as_mathml(formula: re.Match[str]) -> str:
        return convert(html.unescape(formula[2]), display="block" if formula[1] == "div" else "inline")

    content = content.replace('<table border="1" class="dataframe">', "<table>")  # so that the theme styles it
    return re.sub(r'<(div|span) class="arithmatex">\\[\[(](.*?)\\[\])]</\1>', as_mathml, content, flags=re.DOTALL)
