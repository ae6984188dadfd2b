NAME          BAKERY
OBJSENSE
    MAX
ROWS
 N  profit
 L  flour
 L  oven
 L  mix
COLUMNS
    bread     profit             2.0   flour              2.0
    bread     oven               1.0   mix               -1.0
    cake      profit             3.5   flour              1.0
    cake      oven               2.0   mix                1.0
RHS
    RHS       flour             55.0   oven              50.0
    RHS       mix                5.0
BOUNDS
 UP BND       bread             40.0
 UP BND       cake              40.0
ENDATA
