"""Other systems' records as events. Files and topics share this mapping, and it does no I/O.

`translator` is the entry point. It takes a record out of its `envelopes`, and finds its `fields` where the user's
`rules` say that they are. `event_types` then tells what happened, and `event_times` when. If no record of a log gives
an event, `survey` suggests rules that would.
"""
