"""The containers that the files in deploy/ describe, in one form for Compose and Kubernetes."""

import re
import shlex
from dataclasses import dataclass, field
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
COMPOSE = DEPLOY / "docker-compose.yml"
MANIFESTS = sorted((DEPLOY / "kubernetes").rglob("*.yaml"))
# Each operator's namespace, as the guide fills it.
NAMESPACES = {
    "fedab": [path for path in MANIFESTS if path.parent.name != "trustee"],
    "fedab-trustee": [
        DEPLOY / "kubernetes/postgres.yaml",
        *(path for path in MANIFESTS if path.parent.name == "trustee"),
    ],
}
GUIDE = ROOT / "docs/operators/deployment.md"
ADDRESS = re.compile(r"([\w.-]+):(5432|7070|7071|7072|7080|7090|9090)\b")


@dataclass
class Container:
    name: str
    image: str
    command: list[str]
    variables: dict[str, str]
    mounts: dict[str, str]  # the path inside, and what is mounted there
    probe: list[str] | None = None
    after: dict[str, str] = field(default_factory=dict)  # a service, and its awaited condition
    secret_variables: dict[str, str] = field(default_factory=dict)  # each from SECRET/KEY

    @property
    def is_fedab(self):
        return self.image.startswith("fedab:")

    @property
    def is_daemon(self):
        return bool(self.probe) or "FEDAB_LISTEN" in self.variables

    @property
    def texts(self):
        return [*self.command, *self.variables.values(), *(self.probe or ())]

    @property
    def fedab_calls(self):
        commands = [self.command]
        if self.command[0] == "sh":
            commands = list(map(shlex.split, self.command[-1].splitlines()))
        return [call[1:] for call in (*commands, self.probe) if call and call[0] == "fedab"]


def _entrypoint(image):
    if not image.startswith("fedab:"):
        return []
    line = re.search(r"^ENTRYPOINT (.*)", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE)
    return yaml.safe_load(line[1])


def compose_services():
    return yaml.safe_load(COMPOSE.read_text())["services"]


def compose():
    found = {}
    for name, service in compose_services().items():
        command = service.get("entrypoint", _entrypoint(service["image"])) + service["command"]
        found[name] = Container(
            name,
            service["image"],
            [word.replace("$$", "$") for word in command],
            service.get("environment", {}),
            {volume.split(":")[1]: volume.split(":")[0] for volume in service["volumes"]},
            service["healthcheck"]["test"][1:] if "healthcheck" in service else None,
            {other: how["condition"] for other, how in service.get("depends_on", {}).items()},
        )
    return found


def resources(*kinds, paths=MANIFESTS):
    documents = (d for path in paths for d in yaml.safe_load_all(path.read_text()))
    return {d["metadata"]["name"]: d for d in documents if d["kind"] in kinds}


def workloads(paths=MANIFESTS):
    return resources("Deployment", "StatefulSet", "Job", paths=paths)


def kubernetes(namespace):
    """One container for each workload, each init container, and each index of an indexed Job."""
    found = {}
    for name, workload in workloads(NAMESPACES[namespace]).items():
        pod = workload["spec"]["template"]["spec"]
        [main] = pod["containers"]
        for first in pod.get("initContainers", ()):
            found[f"{name}-{first['name']}"] = _container(f"{name}-{first['name']}", pod, first)
        if workload["spec"].get("completionMode") == "Indexed":
            for index in range(workload["spec"]["completions"]):
                found[f"{name}-{index}"] = _container(f"{name}-{index}", pod, main, index)
        else:
            found[name] = _container(name, pod, main)
    return found


def _container(name, pod, container, index=None):
    variables, secret_variables = {}, {}
    for variable in container["env"]:
        source = variable.get("valueFrom", {})
        if key := source.get("secretKeyRef"):
            secret_variables[variable["name"]] = f"secret/{key['name']}/{key['key']}"
        elif source:
            assert "job-completion-index" in source["fieldRef"]["fieldPath"]
            variables[variable["name"]] = str(index)
        else:
            variables[variable["name"]] = variable["value"]
    sources = {}
    for volume in pod["volumes"]:
        if "secret" in volume:
            sources[volume["name"]] = f"secret/{volume['secret']['secretName']}"
        elif "configMap" in volume:
            sources[volume["name"]] = f"configmap/{volume['configMap']['name']}"
    command = container.get("command", _entrypoint(container["image"])) + container["args"]
    return Container(
        name,
        container["image"],
        [re.sub(r"\$\((\w+)\)", lambda match: variables[match[1]], word) for word in command],
        variables,
        {
            mount["mountPath"]: sources.get(
                mount["name"], f"{name.partition('-')[0]}-{mount['name']}"
            )
            for mount in container["volumeMounts"]
        },
        container.get("readinessProbe", {}).get("exec", {}).get("command"),
        secret_variables=secret_variables,
    )


def _in_guide(pattern):
    text = GUIDE.read_text().replace("\\\n", "")
    return [shlex.split(line) for line in re.findall(pattern, text, re.MULTILINE)]


def kubernetes_certs_call(namespace):
    """The arguments with which the guide makes a namespace's credentials."""
    return dict(zip(NAMESPACES, _in_guide(r"^fedab (certs .*--by-role.*)"), strict=True))[namespace]


def trustee_variables():
    """What the guide sets on the aggregators, for them to reach the trustee."""
    [words] = _in_guide(r"set env deployment/aggregator (.*)")
    return dict(word.split("=") for word in words)
