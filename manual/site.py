"""A Sphinx extension that makes a site of pages which also read well in the repository."""

import re
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx import addnodes
from sphinx.application import Sphinx

from manual import citations, reference

ROOT = Path(__file__).parents[1]
# The site's home is the README, and its sidebar is the README's list of pages.
_CONTENTS_ROW = re.compile(r"^\| (\w[^|]*) \| (\[.*\]\(docs/.*) \|$", re.MULTILINE)
_OUTSIDE = {"CONTRIBUTING.md": "contributing", "jaxpf/datasets/data/CREDITS.md": "credits"}
_LISTS = re.compile(r"^(References|Parameters of the model[^:]*):\n((?: {4}.*\n)+)", re.MULTILINE)


def setup(app: Sphinx) -> dict[str, Any]:
    app.connect("builder-inited", _write_generated_pages)
    app.connect("source-read", _adapt_page)
    # Before Napoleon, which would run these sections' entries together.
    app.connect("autodoc-process-docstring", _as_lists, priority=400)
    app.connect("doctree-read", _link_citations)
    app.connect("missing-reference", _find_public_name)
    # Browsers draw MathML themselves, so the site needs no script from elsewhere.
    app.add_html_math_renderer("mathml", (_formula("inline"), None), (_formula("block"), None))
    return {"parallel_read_safe": False}


def _write_generated_pages(app: Sphinx) -> None:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    contents = [
        _toctree(re.findall(r"\(docs/([\w-]+)\.md", row), title)
        for title, row in _CONTENTS_ROW.findall(readme)
    ]
    texts = {f"reference/{stem}.rst": text for stem, text in reference.pages().items()}
    texts["index.md"] = "\n".join(
        [_moved_into_docs(readme), *contents, _toctree(list(_OUTSIDE.values()), "Project")]
    )
    texts |= {
        f"{name}.md": _moved_into_docs((ROOT / path).read_text("utf-8")) for path, name in _OUTSIDE.items()
    }
    for name, text in texts.items():
        (path := app.srcdir / name).parent.mkdir(exist_ok=True)
        path.write_text(text, encoding="utf-8")


def _moved_into_docs(text: str) -> str:
    """A page from the top folder, with its links as docs/ sees them."""
    return re.sub(r"\]\((docs/)?(?!http|#)", lambda link: "](" if link[1] else "](../", text)


def _toctree(names: list[str], caption: str = "") -> str:
    return "\n".join(
        ["```{toctree}", ":hidden:", *[f":caption: {caption}"] * bool(caption), "", *names, "```", ""]
    )


def _adapt_page(app: Sphinx, name: str, source: list[str]) -> None:
    for path, own in _OUTSIDE.items():
        source[0] = source[0].replace(f"](../{path}", f"]({own}.md")
    if name == "api":
        source[0] = "\n".join(
            [reference.index(for_site=True), _toctree([f"reference/{stem}" for stem in reference.pages()])]
        )


def _as_lists(app: Sphinx, what: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
    def listed(section: re.Match[str]) -> str:
        title, body = section.groups()
        start = r"(?=[A-Z][^().]*\(\d{4}\))" if title == "References" else r"(?=\S)"
        entries = (
            " ".join(entry.split()) for entry in re.split(rf"^ {{4}}{start}", body, flags=re.MULTILINE)
        )
        return f".. rubric:: {' '.join(title.split())}\n\n" + "".join(
            f"- {entry}\n" for entry in entries if entry
        )

    lines[:] = _LISTS.sub(listed, "\n".join([*lines, ""])).split("\n")


def _link_citations(app: Sphinx, page: nodes.document) -> None:
    anchors = {entry.replace("*", ""): anchor for anchor, entry in citations.works().items()}
    home = app.builder.get_relative_uri(app.env.docname, citations.METHODS.stem)
    for text in list(page.findall(nodes.Text)):
        if isinstance(paragraph := text.parent, nodes.paragraph | nodes.term):
            if anchor := anchors.get(paragraph.astext()) if not home else None:
                paragraph.parent["ids"] = [anchor]
                continue
            pieces: list[nodes.Node] = []
            end = 0
            for match, anchor in citations.cited(str(text)):
                if anchor in anchors.values():
                    pieces += [
                        nodes.Text(text[end : match.start()]),
                        nodes.reference("", match[0], refuri=f"{home}#{anchor}"),
                    ]
                    end = match.end()
            if pieces:
                paragraph.replace(text, [*pieces, nodes.Text(text[end:])])


def _find_public_name(app: Sphinx, env: Any, node: addnodes.pending_xref, content: nodes.Element) -> Any:
    """Docstrings write `pf.mle` and `Model`, where Sphinx knows jaxpf.mle and jaxpf.Model."""
    if node["refdomain"] != "py":
        return None
    target = "jaxpf." + node["reftarget"].removeprefix("pf.")
    return env.get_domain("py").resolve_xref(env, node["refdoc"], app.builder, "obj", target, node, content)


def _formula(display: str) -> Any:
    def visit(writer: Any, node: nodes.Element) -> None:
        mathml = convert(node.astext(), display=display)
        writer.body.append(
            f'<div style="overflow: auto hidden; padding: 0.6em 0">{mathml}</div>'
            if display == "block"
            else mathml
        )
        raise nodes.SkipNode

    return visit
