"""Makes gRPC calls to a node with grpcio, and prints each reply and each final status as a line of JSON.

It knows no schema of its own: every message type comes from the node's reflection service.
"""

import argparse
import json
from collections.abc import Iterable
from pathlib import Path

import grpc
from google.protobuf import json_format, message_factory
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message import Message
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

TIMEOUT_SECONDS = 25


def connect(server: str, certs: Path | None, role: str | None) -> grpc.Channel:
    options: list[tuple[str, int | str]] = [("grpc.enable_http_proxy", 0)]
    if certs is None:
        return grpc.insecure_channel(server, options)
    credentials = grpc.ssl_channel_credentials(
        (certs / "ca.pem").read_bytes(),
        (certs / f"{role}.key").read_bytes() if role else None,
        (certs / f"{role}.pem").read_bytes() if role else None,
    )
    options.append(("grpc.ssl_target_name_override", "node.shardns"))
    return grpc.secure_channel(server, credentials, options)


def call(channel: grpc.Channel, name: str, body: str) -> Iterable[Message]:
    """Sends one message. On the wire, every kind of call is a pair of streams."""
    pool = DescriptorPool(ProtoReflectionDescriptorDatabase(channel))
    service, method_name = name.split("/")
    method = pool.FindServiceByName(service).methods_by_name[method_name]
    request_type = message_factory.GetMessageClass(method.input_type)
    reply_type = message_factory.GetMessageClass(method.output_type)
    stub = channel.stream_stream(f"/{name}", request_type.SerializeToString, reply_type.FromString)
    return stub(iter([json_format.Parse(body, request_type())]), timeout=TIMEOUT_SECONDS)


def show(value: object) -> None:
    print(json.dumps(value), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("server", metavar="IP:PORT")
    parser.add_argument(
        "methods",
        nargs="*",
        metavar="SERVICE/METHOD",
        help="without any, list the services",
    )
    parser.add_argument("--body", type=Path, help="a file with the request as JSON")
    parser.add_argument("--certs", type=Path, help="a folder made by `shardns certs`")
    parser.add_argument("--role", help="the certificate to show")
    args = parser.parse_args()
    with connect(args.server, args.certs, args.role) as channel:
        for name in args.methods or [None]:
            try:
                if name is None:
                    show({"services": list(ProtoReflectionDescriptorDatabase(channel).get_services())})
                else:
                    for reply in call(channel, name, args.body.read_text() if args.body else "{}"):
                        show(json_format.MessageToDict(reply, always_print_fields_with_no_presence=True))
                show({"code": "OK"})
            except grpc.RpcError as error:
                show({"code": error.code().name, "details": error.details()})


if __name__ == "__main__":
    main()
