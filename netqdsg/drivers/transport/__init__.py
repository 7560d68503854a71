"""How frames travel: connections, TLS, and the channels between neighbours."""
