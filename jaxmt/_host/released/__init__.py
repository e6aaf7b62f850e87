"""All that keeps programs and pickles of earlier releases working.

Only names, as text, and plain data appear here, so that today's code can move freely.
"""
