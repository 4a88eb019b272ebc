"""Files of text: tables as programs and spreadsheets write them, Matrix Market, and JSON."""
