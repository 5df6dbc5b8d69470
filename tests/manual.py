"""Runs the manual's examples. Blocks marked sh or python are run; those marked text are shown."""

import re
import shlex

BLOCK = re.compile(r"```(sh|python)\n(.*?)```", re.S)


def run_block(language, code, command, names):
    """`command` takes the words after "unfringe"; `names` holds the page's Python variables."""
    if language == "python":
        exec(code, names)
    for line in code.splitlines() if language == "sh" else ():
        program, *words = shlex.split(line, comments=True)
        assert program == "unfringe"
        command(*words)


def run_page(page, command):
    """Returns the page's Python variables."""
    names = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        run_block(language, code, command, names)
    return names
