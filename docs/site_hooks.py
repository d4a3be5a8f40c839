"""A hook for MkDocs: on the site, a link to a file outside docs/ becomes plain text."""

import re
from pathlib import Path

DOCS = Path(__file__).parent.resolve()
LINK = r"\[([^\]]+)\]\((\.\./[^)#]*)[^)]*\)"


def on_page_markdown(markdown, page, config, files):
    def within_site(link):
        target = (Path(page.file.abs_src_path).parent / link[2]).resolve()
        return link[1] if target.exists() and not target.is_relative_to(DOCS) else link[0]

    return re.sub(LINK, within_site, markdown)
