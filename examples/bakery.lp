\ How much of each to bake, with limited flour and oven time.
Maximize
 profit: 2 bread + 3.5 cake
Subject To
 flour: 2 bread + cake <= 55
 oven: bread + 2 cake <= 50
 mix: cake - bread <= 5
Bounds
 bread <= 40
 cake <= 40
End
