import re

import pytest

from tuner.cli.app import app

COMMANDS = {info.callback.__name__: info.callback for info in app.registered_commands if not info.hidden}


@pytest.mark.parametrize("name", COMMANDS)
def test_help_shows_flags_with_no_value(call, name):
    text = call(name, "--help")
    assert re.search(r"--help +Show this message", text)
    assert not re.search(r"<bool|BOOL|<int range", text)


def test_a_flag_is_told_from_an_option_that_takes_a_value(call):
    text = call("train", "--help")
    assert re.search(r"--json +Print JSON", text)
    assert re.search(r"--out DIR +The model's folder", text)


def test_the_list_of_commands_describes_each_in_full(call):
    text = " ".join(call("--help").split())
    for name, command in COMMANDS.items():
        assert f"{name} {command.__doc__}" in text
