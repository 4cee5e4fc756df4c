"""The model: its language, its checks, its compiled rate functions, its data readers and the result type."""
