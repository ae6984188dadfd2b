"""The workbench is a page in the browser, a widget that relays its requests, and two processes that do the work."""
