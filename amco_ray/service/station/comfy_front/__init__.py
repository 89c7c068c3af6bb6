"""The service as one ComfyUI in front of many. `front.py` has a prompt's steps in order.

A prompt is a job like any other. `intake` checks it against the `servers`, a PromptTask runs it,
and the PromptIndex follows the job store, to answer for the queue and the history.
"""
