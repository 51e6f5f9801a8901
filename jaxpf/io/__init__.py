"""Reading series from files as people save them.

Reading has four stages, and a file and a stream go through the same ones:

1. Bytes become text, in `sources`.
2. The table is found among titles and footers (`layout`), and pandas cuts it into cells (`cutting`). Every
   other line is accounted for (`accounting`).
3. The columns get their uses (`columns`, `choice`), and are parsed (`numbers`, `times`, `dates`).
4. The rows are checked to be of one series (`several`), and put in order (`order`).

`reader` and `panels` run the stages. No stage guesses between two readings: what a file leaves open is a
`DataError` that names the line, and the option that settles it.
"""
