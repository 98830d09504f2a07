"""Prints a key for the manifest, and then one JWT for each of COUNT users: users.py ALGORITHM COUNT."""

import sys
import time

import jwt
from cryptography.hazmat.primitives.asymmetric import rsa

algorithm, count = sys.argv[1], int(sys.argv[2])
if algorithm == "RS256":
    key = rsa.generate_private_key(65537, 2048)
    public = jwt.get_algorithm_by_name(algorithm).to_jwk(key.public_key(), as_dict=True)
    print(f'keys = [{{ kty = "RSA", n = "{public["n"]}", e = "{public["e"]}" }}]')
else:
    key = "a-secret-that-is-long-enough-for-hs256"
    print('secret = "JWT_SECRET"')
for number in range(count):
    claims = {"iss": "bench", "aud": "aegis", "sub": f"user-{number}", "exp": int(time.time()) + 7200}
    print(jwt.encode(claims, key, algorithm))
