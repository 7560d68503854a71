"""The text of a compose file, in what both Compose 1.29 and v2 read."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network
from typing import Any

import jinja2

from netqdsg import __version__
from netqdsg.cli.container import OWN, SECRET_FILE, STATE, VOLUMES, service_names
from netqdsg.cli.coordinator import DEFAULT_PORT

IMAGE = f"netqdsg:{__version__}"

_COMMON = """\
{% macro mounts(role) %}
{% for source, target in role.mounts %}
- {type: bind, source: {{ source | text }}, target: {{ target | text }}, read_only: true}
{% endfor %}
{% endmacro %}
# Written by `netqdsg compose`. `docker compose up` saves the run in a new folder under runs/.
x-container: &container
  image: {{ image }}
  pull_policy: never
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

{% block anchors %}{% endblock %}
services:
  # Makes the run's secret and its folder, then exits. No other container runs as root.
  setup:
    <<: *container
{% if source %}
    pull_policy: build
    build:
      context: {{ source | text }}
      args:
        BASE_IMAGE: ${BASE_IMAGE:-python:3.12-slim}
{% endif %}
    user: root
    cap_add: [CHOWN, DAC_OVERRIDE, FOWNER]
    network_mode: none
    entrypoint: [python, -m, netqdsg.cli.container, setup, "{{ digest }}"]
    volumes:
      - state:{{ state }}
      - ./runs:/srv/netqdsg/runs
      - .:/project:ro
{% block services %}{% endblock %}

volumes:
  state:
{% block end %}{% endblock %}
"""

_WITH_COORDINATOR = """\
{% extends "common" %}
{% block anchors %}
x-worker: &worker
  <<: *container
  entrypoint: {{ worker_command | words }}
  depends_on: [coordinator]
  volumes:
    - state:{{ state }}:ro{{ ("\\n" ~ mounts(worker)).rstrip() | indent(4) }}

{% endblock %}
{% block services %}

  coordinator:
    <<: *container
    entrypoint: [python, -m, netqdsg.cli.container, lead]
    command: {{ coordinator.arguments | words }}
    depends_on:
      setup: {condition: service_completed_successfully}
    stop_grace_period: 30s
    volumes:
      - state:{{ state }}:ro
      - ./runs:/srv/netqdsg/runs{{ ("\\n" ~ mounts(coordinator)).rstrip() | indent(6) }}
{% for service, claim in workers.items() %}

  {{ service }}:
    <<: *worker
{% if claim %}
    command: {{ claim | words }}
{% endif %}
{% endfor %}
{% endblock %}
"""

_WITH_PEERS = """\
{% extends "common" %}
{% block services %}
{% for service in peers %}
      - {{ service }}:{{ volumes }}/{{ service }}
{% endfor %}
{% if setup.mounts %}
      {{ mounts(setup).rstrip() | indent(6) }}
{% endif %}
    command: {{ setup.arguments | words }}
{% for service, peer in peers.items() %}

  {{ service }}:
    <<: *container
    entrypoint: [python, -m, netqdsg.cli.container, peer, {{ service }}]
    command: {{ peer.arguments | words }}
    depends_on:
      setup: {condition: service_completed_successfully}
    volumes:
      - state:{{ state }}:ro
      - {{ service }}:{{ own }}
      - ./runs:/srv/netqdsg/runs{{ ("\\n" ~ mounts(peer)).rstrip() | indent(6) }}
{% if not ends[service] %}
    network_mode: none
{% else %}
    networks:
{% for end in ends[service] %}
      link-{{ end.link }}: {ipv4_address: {{ end.address }}}
{% endfor %}
    extra_hosts:
{% for end in ends[service] %}
      - "{{ end.neighbour }}:{{ end.neighbours_address }}"
{% endfor %}
{% endif %}
{% endfor %}
{% endblock %}
{% block end %}
{% for service in peers %}
  {{ service }}:
{% endfor %}
{% if subnets %}

# One for each link, with no way out.
networks:
{% for subnet in subnets %}
  link-{{ loop.index0 }}: {internal: true, ipam: {config: [{subnet: {{ subnet }}}]}}
{% endfor %}
{% endif %}
{% endblock %}
"""


@dataclass(frozen=True)
class Role:
    arguments: list[str]
    mounts: list[tuple[str, str]]
    """Each file's place on the host, and in the container."""


@dataclass(frozen=True)
class _End:
    link: int
    address: IPv4Address
    neighbour: str
    neighbours_address: IPv4Address


def compose_file(
    coordinator: Role, worker: Role, workers: int | Sequence[str], source: str | None
) -> str:
    """`workers` is their number, or the nodes that get one each. `source` has the Dockerfile."""
    joining = ["--coordinator", f"coordinator:{DEFAULT_PORT}", "--secret-file", SECRET_FILE]
    return _render(
        _WITH_COORDINATOR,
        source,
        coordinator,
        coordinator=coordinator,
        worker=worker,
        worker_command=["netqdsg", "worker", *joining, *worker.arguments],
        workers=_services(workers),
    )


def peers_file(
    setup: Role,
    peers: Mapping[str, Role],
    links: Mapping[tuple[str, str], IPv4Network],
    source: str | None,
) -> str:
    """`peers` and `links` go by the services' names. Each peer is told its neighbours here."""
    # Fixed addresses, since Docker would pass a stopped neighbour's name on to the host's DNS.
    ends: dict[str, list[_End]] = {service: [] for service in peers}
    for link, ((one, other), subnet) in enumerate(links.items()):
        ends[one].append(_End(link, subnet[2], other, subnet[3]))
        ends[other].append(_End(link, subnet[3], one, subnet[2]))
    linked = {
        service: Role(
            [*peer.arguments, *(f"--neighbour={end.neighbour}" for end in ends[service])],
            peer.mounts,
        )
        for service, peer in peers.items()
    }
    return _render(
        _WITH_PEERS,
        source,
        (setup, linked),
        setup=setup,
        peers=linked,
        ends=ends,
        subnets=links.values(),
        own=OWN,
        volumes=VOLUMES,
    )


def _render(template: str, source: str | None, run: object, **values: Any) -> str:
    """`setup` goes on with an unfinished run only if `run` is as it was."""
    environment = jinja2.Environment(
        loader=jinja2.DictLoader({"common": _COMMON}), trim_blocks=True, keep_trailing_newline=True
    )
    environment.filters["text"] = _text
    environment.filters["words"] = lambda words: f"[{', '.join(map(_text, words))}]"
    digest = hashlib.sha256(ascii(run).encode()).hexdigest()[:12]
    return environment.from_string(template).render(
        image=IMAGE, source=source, state=STATE, digest=digest, **values
    )


def _services(workers: int | Sequence[str]) -> dict[str, list[str]]:
    if isinstance(workers, int):
        return {f"worker-{number}": [] for number in range(workers)}
    services = zip(service_names(workers), workers, strict=True)
    return {service: [f"--node={name}"] for service, name in services}


def _text(value: str) -> str:
    """A YAML string in which Compose finds no variable."""
    escaped = (
        letter if letter.isprintable() and letter not in '"\\' else f"\\U{ord(letter):08x}"
        for letter in value.replace("$", "$$")
    )
    return f'"{"".join(escaped)}"'
