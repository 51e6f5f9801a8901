"""A program written against a release must keep working, so no line of interface.txt may ever go."""

from tests import interface


def test_nothing_that_was_public_has_changed():
    pinned, present = set(interface.PINNED.read_text().splitlines()), set(interface.facts())
    assert sorted(pinned - present) == [], "this would break users' programs"
    assert sorted(present - pinned) == [], "run python -m tests.interface to pin what is new"


def test_the_reference_is_current():
    assert interface.REFERENCE.read_text(encoding="utf-8") == interface.reference()
