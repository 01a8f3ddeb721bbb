"""The page of warnings has a row for each code that the source can raise, and no other."""

import ast
import re

import pytest

from tests.test_imports import ROOT, sources

# The records whose argument ``code`` becomes a warning's, and its place among their arguments.
CARRIERS = {"Caution": 0, "Finding": 1}


def codes_in(texts):
    """Every code that is written out in a call, or named there as a constant of any module."""
    trees = [ast.parse(text) for text in texts]
    constants = {
        target.id: node.value
        for tree in trees
        for node in tree.body
        if isinstance(node, ast.Assign) and isinstance(node.value, ast.Constant)
        for target in node.targets
        if isinstance(target, ast.Name)
    }

    def values(node):
        match node:
            case ast.Constant(value):
                return {value}
            case ast.Name(name) if name in constants:
                return values(constants[name])
            case ast.IfExp(_, one, other):
                return values(one) | values(other)
            case ast.Attribute(_, "code") | ast.Starred() | None:
                return set()  # A copy of a warning that was made elsewhere.
        raise AssertionError(f"Write the code {ast.unparse(node)} as a literal or a constant, so that it can be found.")

    found = set()
    for call in (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Call)):
        if (place := CARRIERS.get(ast.unparse(call.func).rpartition(".")[2])) is not None:
            named = {keyword.arg: keyword.value for keyword in call.keywords}
            found |= values(call.args[place] if place < len(call.args) else named.get("code"))
    return found


def test_the_page_gives_a_cause_and_a_remedy_for_each_code_and_no_other():
    rows = re.findall(r"^\| `(\w+)` \| \S.* \| \S.* \|$", (ROOT / "docs/warnings.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(rows) == sorted(codes_in(sources().values()))


def test_no_code_escapes_the_search():
    texts = ["B = 'b'", "Caution('a', m, r); errors.Caution(B if x else 'c'); Caution(code='d'); Caution(**stored)"]
    assert codes_in(texts) == set("abcd")
    with pytest.raises(AssertionError, match="as a literal"):
        codes_in(["Caution(f'{kind}_off', m, r)"])
