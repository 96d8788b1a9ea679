#!/bin/sh
# Usage: stubs.sh write|check ENVIRONMENT
# Generates the Python stubs from the proto, or checks that the committed ones are current.
#
# ENVIRONMENT is at the SDK's floors, because stubs do not load on an older grpcio or protobuf than
# their generator's. The plugins that write the types come from PATH.
set -eu
action=$1 environment=$2

if [ ! -e "$environment/stamp" ]; then
    if [ "$action" = check ] && [ -z "${CI:-}" ]; then
        echo "The stubs are not checked, because that needs Python 3.11 or 3.12 on PATH." >&2
        exit 0
    fi
    echo "The stubs' generator needs Python 3.11 or 3.12; put one on PATH." >&2
    exit 1
fi

# The SDK has the stubs of its own protocol, and the broker those of Envoy's.
sdk=client_sdk envoy=broker/commonpool_broker/server/envoy

generate() {
    "$environment/bin/python" -m grpc_tools.protoc --proto_path=proto proto/commonpool/v1/*.proto \
        --python_out="$1" --grpc_python_out="$1" --mypy_out="quiet:$1" --mypy_grpc_out="quiet:$1"
    "$environment/bin/python" -m grpc_tools.protoc --proto_path=proto/commonpool/envoy/v3 \
        ratelimit.proto --python_out="$2" --mypy_out="quiet:$2"
}

if [ "$action" = write ]; then
    generate "$sdk" "$envoy"
    exit 0
fi
fresh=$(mktemp -d)
trap 'rm -rf "$fresh"' EXIT
generate "$fresh" "$fresh"
diff -r -q -x __init__.py -x __pycache__ "$fresh/commonpool/v1" "$sdk/commonpool/v1" &&
    diff -q "$fresh/ratelimit_pb2.py" "$envoy" && diff -q "$fresh/ratelimit_pb2.pyi" "$envoy" ||
    { echo "The stubs do not match the proto; run make stubs." >&2; exit 1; }
