"""Other systems' records as events. Files and topics share this mapping, and it does no I/O.

`translator` is the entry point. It takes a record out of its `envelopes`, finds fields by their `paths` as the user's
`rules` say, and reads their `values`. When that yields nothing, `survey` suggests rules that would.
"""
