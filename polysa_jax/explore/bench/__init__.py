"""The workbench is a page in the browser, a widget that relays its requests, and two processes that do the work.

The text box is the whole problem: a request takes the text along, and an answer says which text it is for. One process
finds the verdicts and the other draws, so a verdict never waits for pictures.
"""
