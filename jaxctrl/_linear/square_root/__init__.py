"""The square-root method: doubling of a factor of the Gramian in compensated arithmetic.

It solves whatever the direct method cannot vouch for, and names the cause when nothing lands.
"""
