"""A command's words, and the program that the first one names."""

import os
import re
import shlex
import shutil
import sys
from pathlib import Path


def words_of(line: str) -> list[str]:
    """Split at spaces outside quotes. What only a shell could do is refused."""
    bare = re.sub(r"""'[^']*'|"[^"]*"|\{[^{}]*\}""", "_", line.strip())
    if found := re.search(r"[|&;<>`$*\n]|(?<!\S)~|^\w+=", bare):
        raise ValueError(
            f"the command has {found[0]!r}, which needs a shell, and none is involved. Standard output is read as it "
            'is. For a shell, write ["sh", "-c", "your line"]'
        )
    if "\N{NO-BREAK SPACE}" in bare:
        raise ValueError("the command has a non-breaking space. Type a plain one in its place")
    lexer = shlex.shlex(line, posix=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    lexer.escape = "" if os.name == "nt" else lexer.escape
    try:
        return list(lexer)
    except ValueError:
        raise ValueError(f"the command {line!r} has a quote that is not closed") from None


def program(name: str, folder: Path) -> str:
    """A path starts from ``folder``. A bare name is sought on the PATH first."""
    path = os.path.join(folder, name)
    # Before Python 3.12, `which` tries Windows' endings only on a bare name. It may also give a relative path.
    endings = os.environ.get("PATHEXT", ".COM;.EXE;.BAT;.CMD").split(";") if sys.platform == "win32" else []
    local = next(filter(None, (shutil.which(path + ending) for ending in (*endings, ""))), None)
    found = local if os.path.dirname(name) else shutil.which(name) or local
    if found:
        return found if os.path.isabs(found) else os.path.abspath(found)
    return sys.executable if name in ("python", "python3") else name
