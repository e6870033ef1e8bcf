-- Keeps tables, a coroutine and an open file across a hop. It waits for that until `go` exists.
local file, squares = assert(io.open("text")), {}
local numbers = coroutine.wrap(function() for n = 1, math.huge do coroutine.yield(n * n) end end)
for n = 1, 50000 do squares[n] = tostring(numbers()) end
print(file:read("l"), "ready")
while not io.open("go") do end
collectgarbage()
table.sort(squares)
print(squares[777], numbers(), file:seek(), #file:read("a"), ("%.5f"):format(math.sin(1)))
print(os.clock() > 0, os.time() > 1e9, os.date("!%F", 86400), io.open("none"))
error("the end", 0)
