"""`python -m stream_ws` is the `stream-ws` command."""

from stream_ws.cli.app import main

main()
