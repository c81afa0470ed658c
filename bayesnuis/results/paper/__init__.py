"""What a manuscript needs beside the estimates: the tables that CONSORT asks for, the methods, and the call."""
