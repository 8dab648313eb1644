"""The deployment files pass their validators, and each validator refuses a broken copy."""

import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from packaging.utils import canonicalize_name

from tests.docker.image import DOCKER, INSTALLED, ROOT, instructions, pins

COMPOSE = ["check-jsonschema", "--builtin-schema", "vendor.compose-spec"]
KUBERNETES = ["kubernetes-validate", "--strict"]


def validate(validator, file):
    command = [Path(sys.executable).with_name(validator[0]), *validator[1:], file]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    return done.returncode, done.stdout + done.stderr


def passes_until_broken(validator, text, right, wrong, complaint, file):
    file.write_text(text)
    status, said = validate(validator, file)
    assert status == 0, said
    assert right in text
    file.write_text(text.replace(right, wrong))
    status, refusal = validate(validator, file)
    assert status != 0
    assert complaint in refusal
    return said


@pytest.mark.parametrize(
    ("validator", "name", "right", "wrong", "complaint"),
    [
        (["hadolint"], "docker/Dockerfile", "gcc=4:12.2.0-3", "gcc", "DL3008"),
        (["shellcheck"], "docker/slurm.sh", 'run "$@"', "run $@", "SC2068"),
        (["shellcheck"], ".ci/run", '"${missing[@]}"', "${missing[@]}", "SC2068"),
        (COMPOSE, "docker/compose.yaml", "shm_size", "shm", "shm"),
        (COMPOSE, "docker/compose.gpu.yaml", "reservations", "reserved", "reserved"),
    ],
)
@pytest.mark.long
def test_a_file_passes_its_validator(tmp_path, validator, name, right, wrong, complaint):
    passes_until_broken(
        validator, (ROOT / name).read_text(), right, wrong, complaint, tmp_path / Path(name).name
    )


@pytest.mark.long
def test_the_manifests_and_the_clusters_pods_are_valid_kubernetes(tmp_path):
    resources = [yaml.safe_load(file.read_text()) for file in sorted(DOCKER.glob("kuberay/*"))]
    # Kubernetes's schemas do not know a RayCluster, and would let it through with a warning.
    (cluster,) = [resource for resource in resources if resource["kind"] == "RayCluster"]
    resources.remove(cluster)
    for group in (cluster["spec"]["headGroupSpec"], *cluster["spec"]["workerGroupSpecs"]):
        resources.append({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "ray"}} | group["template"])
    text = yaml.safe_dump_all(resources)
    said = passes_until_broken(KUBERNETES, text, "tolerations", "tolerance", "tolerance", tmp_path / "k.yaml")
    assert said.count(" passed ") == len(resources) == 5


def test_the_pins_meet_the_project_and_lack_nothing():
    pin = runpy.run_path(DOCKER / "pin.py")
    pinned = pins(*DOCKER.glob("pins/*"))
    wanted, seen = pin["wanted"](), set()
    while wanted:
        requirement = wanted.pop()
        name = canonicalize_name(requirement.name)
        assert name in pinned, f"{name} is not pinned. Run `make pins`."
        assert requirement.specifier.contains(pinned[name], prereleases=True), requirement
        # Of another version than the one installed, we cannot tell what it needs.
        if pinned[name] == INSTALLED.get(name) and (name, *sorted(requirement.extras)) not in seen:
            seen.add((name, *sorted(requirement.extras)))
            wanted += pin["needs"](requirement)
    cluster = yaml.safe_load((DOCKER / "kuberay/cluster.yaml").read_text())
    assert cluster["spec"]["rayVersion"] == pinned["ray"]


@pytest.mark.parametrize("variant", ["cuda", "cuda126", "cpu"])
def test_each_variant_has_torch_and_a_compiler_and_is_not_root(variant):
    steps = instructions(variant)
    commands = " ".join(value for instruction, value in steps if instruction == "RUN")
    assert " gcc=" in commands
    assert "/pins/torch.txt" in commands
    assert ("/pins/cuda.txt" in commands) == (variant == "cuda")
    assert dict(steps)["USER"] == "1000:1000"
