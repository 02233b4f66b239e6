%% An ETS table or a Mnesia node. It reads {Id, Call, Args} terms, and answers each with a line of JSON.
%% The rows and the work are those of rows.js, local-work.js and replicated-work.js.
-module(member).
-export([main/1]).

-define(MAX_CHECKED, 20000).
-define(STRIDE, 16777259).
-define(READ_PASSES, 5).
-define(ACCOUNTS, 10000).

main([Store]) ->
    case io:read('') of
        {ok, {Id, Call, Args}} ->
            try call(Store, Call, Args) of
                Result -> io:format("~n{\"id\":~b,\"result\":~s}~n", [Id, json(Result)])
            catch Class:Reason:Stack ->
                Text = lists:flatten(io_lib:format("~0P", [{Class, Reason, hd(Stack)}, 30])),
                io:format("~n{\"id\":~b,\"error\":~0p}~n", [Id, Text])
            end,
            main([Store]);
        _ ->
            halt()
    end.

call(ets, open, _) -> ok;
call(mnesia, open, _) ->
    ok = mnesia:start();
call(_, sample, #{index := Index}) ->
    #{key => key(Index), row => row(Index)};
call(ets, local, #{count := Count}) ->
    Table = ets:new(rows, [set]),
    Set = with_shared(rows(0, Count), fun(Rows) -> timed(fun() -> insert_all(Table, Rows) end) end),
    {_, Get} = time_gets(Table, Count, ?READ_PASSES),
    check(Table, fun(Key) -> ets:lookup_element(Table, Key, 2) end, 0, Count, Count),
    ets:delete(Table),
    #{set => Set * 1000 / Count, get => Get};
call(ets, firstGet, #{count := Count}) ->
    Table = ets:new(rows, [set]),
    insert_all(Table, rows(0, Count)),
    {First, _} = time_gets(Table, Count, 1),
    ets:delete(Table),
    First;
call(ets, load, #{count := Count}) ->
    ets:new(rows, [set, named_table]),
    each(0, Count, fun(Index) -> ets:insert(rows, {key(Index), row(Index)}) end);
call(ets, dump, #{path := Path}) ->
    timed(fun() -> ok = ets:tab2file(rows, Path) end);
call(ets, restore, #{path := Path}) ->
    timed(fun() -> {ok, rows} = ets:file2tab(Path) end);
call(mnesia, found, _) ->
    {atomic, ok} = mnesia:create_table(rows, [{ram_copies, [node()]}, {attributes, [key, row]}]),
    atom_to_binary(node());
call(mnesia, join, #{address := Address}) ->
    Source = list_to_atom(Address),
    put(source, Source),
    timed(fun() ->
        {ok, [_ | _]} = mnesia:change_config(extra_db_nodes, [Source]),
        {atomic, ok} = mnesia:add_table_copy(rows, node(), ram_copies),
        ok = mnesia:wait_for_tables([rows], infinity)
    end);
call(mnesia, linked, #{replicas := Replicas}) ->
    Replicas = length(mnesia:table_info(rows, where_to_write)) - 1;
call(mnesia, leave, _) ->
    stopped = mnesia:stop(),
    forget(get(source), 1000);
call(mnesia, load, #{count := Count}) ->
    mnesia:ets(fun() -> each(0, Count, fun(Index) -> mnesia:write({rows, key(Index), row(Index)}) end) end);
%% Erlang has no ticks: each write leaves as it is made. The last waits for the replicas, and none overtakes another.
call(mnesia, write, #{from := From, count := Count}) ->
    with_shared(rows(From, Count), fun(Rows) -> timed(fun() -> write_all(Rows) end) end);
call(mnesia, acked, #{from := From, count := Count}) ->
    Times = lists:sort([timed(fun() -> write_all([Row]) end) || Row <- rows(From, Count)]),
    lists:nth((Count + 1) div 2, Times);
call(mnesia, transfers, #{count := Count, callers := Callers, hot := Hot}) ->
    Transfer = fun(At) ->
        From = case Hot of true -> 0; false -> 1 + At * 7919 rem ?ACCOUNTS end,
        {atomic, ok} = mnesia:sync_transaction(fun() -> add(From, -1), add(1 + (At * 104729 + 1) rem ?ACCOUNTS, 1) end)
    end,
    Caller = fun(First) -> spawn_monitor(fun() -> lists:foreach(Transfer, lists:seq(First, Count - 1, Callers)) end) end,
    Ms = timed(fun() ->
        [receive {'DOWN', Ref, _, _, Why} -> normal = Why end || {_, Ref} <- lists:map(Caller, lists:seq(0, Callers - 1))]
    end),
    0 = lists:sum([Balance || {rows, _, Balance} <- ets:tab2list(rows)]),
    1000 * Count / Ms;
call(Store, check, #{count := Count} = Range) ->
    Position = case Store of ets -> 2; mnesia -> 3 end,
    Read = fun(Key) -> ets:lookup_element(rows, Key, Position) end,
    check(rows, Read, maps:get(from, Range, 0), Count, maps:get(size, Range, Count));
call(_, memory, _) ->
    [erlang:garbage_collect(Pid) || Pid <- processes()],
    erlang:memory(total).

%% The others refuse until they have seen this node stop.
forget(Source, Tries) ->
    case rpc:call(Source, mnesia, del_table_copy, [schema, node()]) of
        {atomic, ok} -> ok;
        _ when Tries > 0 -> timer:sleep(10), forget(Source, Tries - 1)
    end.

add(Account, Amount) ->
    Balance = case mnesia:read(rows, Account, write) of [] -> 0; [{rows, _, Held}] -> Held end,
    mnesia:write({rows, Account, Balance + Amount}).

insert_all(_, []) -> ok;
insert_all(Table, [Row | Rest]) -> ets:insert(Table, Row), insert_all(Table, Rest).

write_all([{Key, Row}]) -> ok = mnesia:sync_dirty(fun() -> mnesia:write({rows, Key, Row}) end);
write_all([{Key, Row} | Rest]) -> ok = mnesia:dirty_write({rows, Key, Row}), write_all(Rest).

get_all(_, [], Total) -> Total;
get_all(Table, [Key | Rest], Total) ->
    #{userId := Id} = ets:lookup_element(Table, Key, 2),
    get_all(Table, Rest, Total + Id).

time_gets(Table, Size, Passes) ->
    Count = min(Size, 200000),
    Indexes = [At * ?STRIDE rem Size || At <- lists:seq(0, Count - 1)],
    Expected = lists:sum(Indexes),
    with_shared([key(Index) || Index <- Indexes], fun(Keys) ->
        Pass = fun(_) -> Expected = get_all(Table, Keys, 0) end,
        Time = fun(Times) -> timed(fun() -> each(0, Times, Pass) end) * 1000 / (Times * Count) end,
        First = Time(1),
        {First, Time(Passes)}
    end).

%% Keeps the input off this process's heap, so that its collector does not copy it while the clock runs.
with_shared(Input, Work) ->
    persistent_term:put(input, Input),
    erlang:garbage_collect(),
    Result = Work(persistent_term:get(input)),
    persistent_term:erase(input),
    Result.

check(Table, Read, From, Count, Size) ->
    {rows, Size} = {rows, ets:info(Table, size)},
    Step = ceil(Count / ?MAX_CHECKED),
    [{Index, true} = {Index, Read(key(Index)) =:= row(Index)} || Index <- lists:seq(From + Count - 1, From, -Step)],
    ok.

each(To, To, _) -> ok;
each(Index, To, Work) -> Work(Index), each(Index + 1, To, Work).

timed(Work) ->
    Start = erlang:monotonic_time(nanosecond),
    Work(),
    (erlang:monotonic_time(nanosecond) - Start) / 1.0e6.

rows(From, Count) -> [{key(Index), row(Index)} || Index <- lists:seq(From, From + Count - 1)].

key(Index) -> iolist_to_binary(["sess:", hex(Index, [16#9e3779b1, 16#85ebca6b, 16#c2b2ae35])]).

row(Index) ->
    Number = integer_to_binary(Index),
    #{userId => Index,
      email => iolist_to_binary(["user", Number, "@example.com"]),
      name => iolist_to_binary(["Customer number ", Number]),
      roles => [<<"member">>, <<"editor">>],
      csrf => iolist_to_binary(hex(Index, [16#27d4eb2f, 16#165667b1, 16#cc9e2d51, 16#1b873593])),
      createdAt => 1700000000000 + Index,
      verified => Index rem 2 =:= 0}.

hex(Index, Factors) -> [digit(Nibble) || Factor <- Factors, <<Nibble:4>> <= <<((Index + 1) * Factor):32>>].

digit(Nibble) when Nibble < 10 -> $0 + Nibble;
digit(Nibble) -> $a + Nibble - 10.

json(ok) -> "null";
json(Text) when is_binary(Text) -> [$", Text, $"];
json(List) when is_list(List) -> [$[, lists:join($,, [json(Item) || Item <- List]), $]];
json(Map) when is_map(Map) ->
    [${, lists:join($,, [[json(atom_to_binary(Field)), $:, json(Value)] || {Field, Value} <- maps:to_list(Map)]), $}];
json(Other) -> io_lib:format("~w", [Other]).
