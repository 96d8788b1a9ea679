#!/bin/sh
# Takes permits for an estimate, settles it, and then spends a key until it is refused.
set -eu
api=${API:-http://127.0.0.1:7472}
send() { curl --silent --show-error --header 'Content-Type: application/json' "$@"; }

reply=$(send --fail-with-body "$api/v1/pools/api/permits" \
    --data '{"amounts": {"requests": 1, "tokens": 4000}, "wait": 10}')
id=$(echo "$reply" | sed 's/.*"id": *"\([^"]*\)".*/\1/')
send --fail-with-body --request PUT "$api/v1/permits/$id" --data '{"amounts": {"tokens": 300}}'
echo "took 4000 tokens, and used 300"

for _ in 1 2 3 4 5 6; do
    send --output /dev/null --write-out 'customer-42: %{http_code}\n' "$api/v1/pools/api/permits" \
        --data '{"amounts": {"requests": 1}, "key": "customer-42"}'
done
