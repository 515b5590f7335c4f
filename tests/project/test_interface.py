"""Whatever was public in a release keeps working."""

import inspect

from tests.project.interface import SNAPSHOT, current_interface, public_objects

RECORDED = set(SNAPSHOT.read_text().splitlines())


def test_no_signature_or_flag_was_removed_or_changed():
    lost = sorted(RECORDED - set(current_interface()))
    assert not lost, "Users rely on these lines of interface.txt:\n" + "\n".join(lost)


def test_every_new_signature_and_flag_is_recorded():
    new = sorted(set(current_interface()) - RECORDED)
    assert not new, "Run `python -m tests.project.interface` to promise these:\n" + "\n".join(new)


def test_every_public_class_and_function_has_a_docstring():
    things = {name: thing for name, thing in public_objects() if callable(thing)}
    assert [name for name, thing in things.items() if not inspect.cleandoc(thing.__doc__ or "")] == []
