import csv
import json
import shutil
import socket

import pytest
from starlette.testclient import TestClient

from trainables.errors import UserError
from tuner.server.access import Access
from tuner.server.app import application
from tuner.server.listening import address, serve
from tuner.storage import ledger

SEED = 987654321987
TOKEN = "a-token-for-this-test"


@pytest.fixture(scope="module")
def sweep(sweep_without_ray, tmp_path_factory):
    space = {"method": ["dpsgd", "d2p"], "batch_size": 500, "lr": 1}
    settings = {"dataset": "digits", "model": "linear", "epochs": 2, "trials": 4, "repeats": 1, "seed": SEED}
    return sweep_without_ray(
        settings | {"search": "random", "space": space}, tmp_path_factory.mktemp("run") / "a"
    )


@pytest.fixture
def root(sweep, tmp_path):
    shutil.copytree(
        sweep.folder, tmp_path / "root" / "team" / "a", ignore=shutil.ignore_patterns("*.html", ".lock")
    )
    return tmp_path / "root"


def client_of(root, host="127.0.0.1", token=None):
    """In this process: nothing listens on `host`."""
    return TestClient(application(root, Access.on(host, token)), base_url="http://localhost:8642")


@pytest.fixture
def client(root):
    return client_of(root)


def api(client, route, status=200, **query):
    response = client.get(
        f"/api/v1/{route}", params=query if route == "sweeps" else {"sweep": "team/a"} | query
    )
    assert response.status_code == status, response.text
    return response.json() if "json" in response.headers["content-type"] else response.text


def add_trial(folder):
    """Copies the events of trial 0 as trial 99."""
    events = [json.loads(line) for line in (folder / ledger.FILE).read_text().splitlines()]
    with (folder / ledger.FILE).open("a") as file:
        file.writelines(
            json.dumps(event | {"trial": 99}) + "\n" for event in events if event.get("trial") == 0
        )


def test_the_api_answers_as_the_commands_do(client, sweep, call):
    assert api(client, "results") == json.loads(call("results", sweep.folder, "--json"))
    assert api(client, "front", format="csv") == call("front", sweep.folder, "--csv")
    assert [row["epsilon"] for row in api(client, "front", method="d2p")] == list(
        sweep.front("d2p")["epsilon"]
    )
    assert [row["repeat_of"] for row in api(client, "results", repeats="true")] == list(
        sweep.repeats["repeat_of"]
    )
    exported = api(client, "export", epsilon=4)
    assert exported["config"] == api(client, "export", epsilon=4, format="yaml") == sweep.export(4)
    assert f"  epsilon: {exported['row']['epsilon']!r}\n" in exported["config"]
    assert exported["statement"]["epsilon"] == exported["row"]["epsilon"]


def test_results_come_in_pages(client):
    rows = api(client, "results")
    response = client.get("/api/v1/results?sweep=team/a&offset=2&limit=3")
    assert (response.json(), response.headers["X-Total-Count"]) == (rows[2:5], str(len(rows)))


def test_sweeps_are_listed_and_a_damaged_one_hides_no_other(client, root):
    shutil.copytree(root / "team" / "a", root / "broken")
    with (root / "broken" / ledger.FILE).open("a") as file:
        file.write("not JSON\n")
    broken, sound = api(client, "sweeps")
    assert (broken["id"], broken["state"]) == ("broken", "unreadable")
    assert "damaged" in api(client, "front", 500, sweep="broken")["error"]
    assert "damaged" in client.get("/").text
    assert sound.pop("updated") > 0
    assert sound == {
        "id": "team/a",
        "name": "digits",
        "state": "finished",
        "dataset": "digits",
        "metric": "accuracy",
        "delta": 1e-5,
        "methods": ["dpsgd", "d2p"],
        "trials": 4,
        "search": "random",
        "total_epsilon": None,
        "warnings": [],
        "error": None,
    }


def test_the_root_may_itself_be_a_sweep(root):
    client = client_of(root / "team" / "a")
    assert [sweep["id"] for sweep in api(client, "sweeps")] == ["."]
    assert api(client, "front", sweep=".")


@pytest.mark.parametrize(
    ("route", "query", "status", "advice"),
    [
        ("front", {"sweep": "team/b"}, 404, "The list of sweeps"),
        ("front", {"method": "dp"}, 400, "Did you mean d2p?"),
        ("front", {"methd": "d2p"}, 400, "Did you mean method?"),
        ("front", {"format": "xml"}, 400, "json, csv"),
        ("results", {"limit": "-1"}, 400, "whole number"),
        ("export", {}, 400, "&epsilon=3"),
        ("export", {"epsilon": "nan"}, 400, "above 0"),
        ("export", {"epsilon": "0.001"}, 404, "The smallest ε on offer is"),
        ("everything", {}, 404, "no such route"),
    ],
)
def test_a_mistake_gets_advice(client, route, query, status, advice):
    assert advice in api(client, route, status, **query)["error"]


def test_nothing_outside_the_root_is_served(client, root, sweep):
    outside = shutil.copytree(sweep.folder, root.parent / "outside")
    (root / "linked").symlink_to(outside)
    (root / "half").mkdir()
    shutil.copy(outside / "sweep.json", root / "half")
    (root / "half" / ledger.FILE).symlink_to(outside / ledger.FILE)
    assert [sweep["id"] for sweep in api(client, "sweeps")] == ["team/a"]
    for name in ("../outside", str(outside), "linked", "half", "", "a\0", "a" * 5000):
        api(client, "results", 404, sweep=name)
    assert client.get("/team/a/sweep.json").status_code == 404


def test_it_changes_nothing_and_shows_no_secret(client, root):
    def files():
        return {path: path.stat().st_mtime_ns for path in root.rglob("*")}

    before = files()
    fingerprint = json.loads((root / "team/a/sweep.json").read_text())["facts"]["fingerprint"]
    routes = ["/", "/api/v1/sweeps", "/api/v1/export?sweep=team/a&epsilon=4"]
    routes += [
        f"/{route}?sweep=team/a" for route in ("view", "page/contents", "api/v1/results", "api/v1/front")
    ]
    for route in routes:
        response = client.get(route)
        assert response.status_code == 200
        assert [secret for secret in (str(SEED), fingerprint, str(root)) if secret in response.text] == []
        assert client.post(route).status_code == 405
    assert files() == before


def test_a_models_argument_becomes_no_formula_and_shows_no_folder(client, root):
    folder = root / "team" / "a"
    stored = json.loads((folder / "sweep.json").read_text())
    stored["space"]["model.note"] = ["=A1 /home/me/w.pt", "b"]
    (folder / "sweep.json").write_text(json.dumps(stored))
    events = (folder / ledger.FILE).read_text()
    (folder / ledger.FILE).write_text(
        events.replace('"params":{', '"params":{"model.note":"=A1 /home/me/w.pt",')
    )
    rows = csv.DictReader(api(client, "results", format="csv").splitlines())
    assert {row["model.note"] for row in rows} == {"'=A1 …/w.pt"}


def test_a_refresh_reads_only_what_is_new(client, root):
    path = root / "team" / "a" / ledger.FILE
    version = client.get("/page/contents?sweep=team/a").json()["version"]
    assert client.get(f"/page/contents?sweep=team/a&since={version}").status_code == 204
    add_trial(path.parent)
    # Whoever read the old lines again would trip over this one.
    with path.open("r+b") as file:
        file.readline()
        file.write(b"garbled")
        file.seek(0, 2)
        file.write(b'{"event":"epoch","half of a li')
    (news,) = client.get(f"/page/contents?sweep=team/a&since={version}").json()["sweeps"]
    assert news["table"]["values"]["trial"][-1] == 99
    api(client_of(root), "front", 500)


def test_a_sweep_that_is_run_afresh_is_read_afresh(client, root):
    path = root / "team" / "a" / ledger.FILE
    assert 0 in {row["trial"] for row in api(client, "results")}
    _, *events = path.read_text().replace('"trial":0,', '"trial":77,').splitlines(keepends=True)
    path.write_text("".join(['{"event":"format","version":1,"time":1800000000.125}\n', *events]))
    assert {row["trial"] for row in api(client, "results")} == {77, 1, 2, 3}


@pytest.mark.parametrize(
    ("host", "status"),
    [("localhost", 200), ("127.0.0.1:9000", 200), ("[::1]:8642", 200), ("localhost.example", 403), ("", 403)],
)
def test_loopback_checks_the_host_header(client, host, status):
    assert client.get("/api/v1/sweeps", headers={"Host": host}).status_code == status


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.1", "lab.example"])
def test_any_other_address_gets_a_token(root, host):
    access = Access.on(host, None)
    assert address(host, 80, access).endswith(f"/?token={access.token}")
    assert access.token != Access.on(host, None).token
    assert client_of(root, host).get("/").status_code == 401


@pytest.mark.parametrize("host", ["0.0.0.0", "127.0.0.1"])
def test_the_token_works_as_a_header_or_once_in_the_address(root, host):
    client = client_of(root, host, TOKEN)
    for offered, status in ((TOKEN, 200), (TOKEN[:-1], 401), ("x", 401)):
        assert (
            client.get("/api/v1/sweeps", headers={"Authorization": f"Bearer {offered}"}).status_code == status
        )
    assert client.get("/?token=é").status_code == 401
    assert client.get("/page/sweeps").status_code == 401
    landed = client.get(f"/?token={TOKEN}")
    assert (landed.status_code, str(landed.url)) == (200, "http://localhost:8642/")
    assert client.get("/page/sweeps").status_code == 200


def test_it_refuses_to_start_with_a_clear_reason(root, monkeypatch):
    monkeypatch.delenv("D2P2_TOKEN", raising=False)
    with pytest.raises(UserError, match="is not a folder"):
        serve(root / "missing", "127.0.0.1", 0)
    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        pytest.raises(UserError, match="Choose another --port"),
    ):
        serve(root, "127.0.0.1", taken.getsockname()[1])
    with pytest.raises(UserError, match="16 or more"):
        Access.on("127.0.0.1", "short")
