#!/usr/bin/env python3
"""The chart lints, renders valid objects and configuration from each set of values, and refuses bad values."""

import sys
import tempfile
from functools import partial
from pathlib import Path

import yaml

from lib.chart import CHART, KUBERNETES, Release, lint, read_values, selects
from lib.common import Json, binary, expect, fails, passed, run
from lib.secret_store import render_upgrade

# kubernetes-validate has no schema for these. Any other kind that it does not know is a failure.
CUSTOM = {
    ("cert-manager.io/v1", "Certificate"),
    ("cert-manager.io/v1", "Issuer"),
    ("monitoring.coreos.com/v1", "ServiceMonitor"),
}
ROLES = ("node", "router")
# Making keys is most of the cost of rendering.
NO_TLS = {"tls": {"mode": "insecure"}}
REFUSED: list[tuple[Json, str]] = [
    ({"nodes": {}}, "nodes"),
    ({"node": {"persistence": {"enable": True}}}, "enable"),
    ({"node": {"replicas": 0}}, "replicas"),
    ({"tls": {"mode": "none"}}, "mode"),
    ({"tls": {"mode": "existing"}}, "Secret"),
    ({"config": {"join": ["10.0.0.1"]}}, "join"),
    ({"config": {"listen": {"dns": 53}}}, "dns"),
    ({"node": {"resources": {"limits": {"memory": "100Mi"}}}}, "no room for a cache"),
    ({"node": {"resources": {"limits": {"memory": "lots"}}}}, "is not a size"),
    ({"router": {"autoscaling": {"enabled": True, "minReplicas": 9}}}, "above maxReplicas"),
    ({"clusterDNS": "10.96.0.53", "router": {"service": {"clusterIP": "10.96.0.53"}}}, "not of shardns"),
]


def validate(objects: list[Json]) -> None:
    with tempfile.NamedTemporaryFile("w", suffix=".yaml") as file:
        yaml.safe_dump_all([each for each in objects if (each["apiVersion"], each["kind"]) not in CUSTOM], file)
        file.flush()
        report = run(sys.executable, "-m", "kubernetes_validate", "--strict", "-k", KUBERNETES, file.name)
    expect("INFO" in report and "WARN" not in report and "ERROR" not in report, report)


def check_config(release: Release, values: Json) -> None:
    text = release.one("ConfigMap")["data"]["shardns.yaml"]
    expect(yaml.safe_load(text) == values.get("config", {}), f"config was not passed through:\n{text}")
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "shardns.yaml")
        file.write_text(text)
        for role in ROLES:
            run(binary("shardns"), "check", "--syntax-only", f"--role={role}", file, env=release.environment(role))


def check_grace(release: Release) -> None:
    """The kubelet waits for a node's hand-off, and for a router's delay and the 4 s that its last queries get."""
    for role, variable, more in ("node", "SHARDNS_CLUSTER_DRAIN_GRACE", 0), ("router", "SHARDNS_SHUTDOWN_DELAY", 4):
        needed = int(release.environment(role)[variable].removesuffix("s")) + more
        expect(release.pod(role)["spec"]["terminationGracePeriodSeconds"] > needed, f"a {role} would be killed")


def check_references(release: Release, values: Json) -> None:
    """Selectors select something, and what is named exists."""
    pods = [release.pod(role) for role in ROLES]
    selectors = [each["spec"]["selector"] for each in release.all("Service")]
    selectors += [each["spec"]["selector"]["matchLabels"] for each in release.all("PodDisruptionBudget")]
    selectors += [each["spec"]["podSelector"]["matchLabels"] for each in release.all("NetworkPolicy")]
    for selector in selectors:
        expect(any(selects(selector, pod) for pod in pods), f"{selector} selects no pod")
    headless = release.one("Service", release.one("StatefulSet")["spec"]["serviceName"])["spec"]
    expect(headless["clusterIP"] == "None" and headless["publishNotReadyAddresses"], headless)
    for scaler in release.all("HorizontalPodAutoscaler"):
        target = scaler["spec"]["scaleTargetRef"]
        expect("replicas" not in release.one(target["kind"], target["name"])["spec"], "an upgrade would undo scaling")
    for monitor in release.all("ServiceMonitor"):
        (service,) = (
            each for each in release.all("Service") if selects(monitor["spec"]["selector"]["matchLabels"], each)
        )
        expect(monitor["spec"]["endpoints"][0]["port"] == service["spec"]["ports"][0]["name"], monitor)
        expect(all(selects(service["spec"]["selector"], pod) for pod in pods), "a role is not scraped")

    certificates = {each["spec"]["secretName"]: each["spec"] for each in release.all("Certificate")}
    secrets = {each["metadata"]["name"] for each in release.all("Secret")}
    secrets |= {*certificates, *values.get("tls", {}).get("existing", {}).values()}
    for role, pod in zip(ROLES, pods, strict=True):
        for name in (volume["secret"]["secretName"] for volume in pod["spec"]["volumes"] if volume["name"] == "tls"):
            expect(name in secrets, f"nothing makes the Secret {name}")
            if certificate := certificates.get(name):
                expect(certificate["dnsNames"] == [f"{role}.shardns"], certificate)
                expect(("server auth" in certificate["usages"]) == (role == "node"), certificate)
    for issuer in (each["issuerRef"] for each in certificates.values()):
        if issuer != values["tls"].get("certManager", {}).get("issuerRef"):
            release.one(issuer["kind"], issuer["name"])


def check_sizing() -> None:
    for limits, config, cache, threads in [
        ({}, {}, "332MiB", "1"),
        ({"memory": "2G", "cpu": "2500m"}, {}, "1448MiB", "3"),
        ({"memory": 1 << 30}, {"limits": {"batch_memory": "16 MiB"}}, "780MiB", "1"),
        ({}, {"threads": 2, "cache": {"max_memory": "64MiB"}}, None, None),
    ]:
        given = Release.render({**NO_TLS, "node": {"resources": {"limits": limits}}, "config": config}).environment(
            "node"
        )
        expect((given.get("SHARDNS_CACHE_MAX_MEMORY"), given.get("SHARDNS_THREADS")) == (cache, threads), given)


def check_router_sizing() -> None:
    cases: list[tuple[Json | None, Json, str | None]] = [
        ({}, {}, "76MiB"),
        ({"memory": "1Gi"}, {}, "742MiB"),
        ({"memory": "96Mi"}, {"limits": {"batch_memory": "16MiB"}}, "38MiB"),
        ({"memory": "64Mi"}, {}, "2MiB"),
        ({}, {"hot_answers": {"entries": 4096}}, "76MiB"),
        ({}, {"hot_answers": {"max_memory": "16MiB"}}, None),
        (None, {}, None),
    ]
    for limits, config, cache in cases:
        values = {**NO_TLS, "router": {"resources": {"limits": limits}}, "config": config}
        release = Release.render(values)
        given = release.environment("router")
        expect(given.get("SHARDNS_HOT_ANSWERS_MAX_MEMORY") == cache, given)
        check_config(release, values)


def check_restarts() -> None:
    def pod(config: Json) -> Json:
        return Release.render({**NO_TLS, "config": config}).pod("node")

    expect(pod({}) == pod({"upstreams": ["10.0.0.9"], "cache": {"min_ttl": 5}}), "a live change replaces pods")
    expect(pod({}) != pod({"cache": {"policy": "lru"}}), "a change that needs a restart replaces no pod")


def check_upgrades(installed: list[Json]) -> None:
    ca, node, router = installed
    expect(render_upgrade(installed).all("Secret") == installed, "an upgrade changes the certificates")
    kept_ca, new_node, kept_router = render_upgrade([ca, router]).all("Secret")
    expect([kept_ca, kept_router] == [ca, router], "renewing one certificate changes the others")
    old, new = node["data"], new_node["data"]
    expect(new["ca.crt"] == old["ca.crt"] and new["tls.key"] != old["tls.key"], "the certificate was not renewed")


def main() -> None:
    files = sorted([*CHART.glob("ci/*.yaml"), *CHART.glob("examples/*.yaml")])
    releases = []
    for name, values in {"the defaults": {}, **{file.name: read_values(file) for file in files}}.items():
        lint(values)
        releases.append(Release.render(values))
        check_config(releases[-1], values)
        check_grace(releases[-1])
        check_references(releases[-1], values)
        passed(name)
    validate([each for release in releases for each in release.objects])
    fails(lambda: validate([{**releases[0].one("ConfigMap"), "kind": "ConfigMop"}]), "WARN")
    passed(f"all objects are valid for Kubernetes {KUBERNETES}")

    for values, saying in REFUSED:
        fails(partial(Release.render, {**NO_TLS, **values}), saying)
    passed("bad values are refused")
    check_sizing()
    check_router_sizing()
    check_restarts()
    passed("sizes follow the limits, and pods are replaced only when they must be")
    check_upgrades(releases[0].all("Secret"))
    passed("upgrades keep the certificates")


if __name__ == "__main__":
    main()
