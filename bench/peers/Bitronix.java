import bitronix.tm.TransactionManagerServices;
import bitronix.tm.resource.jdbc.PoolingDataSource;
import java.util.Collections;
import java.util.Scanner;
import java.util.concurrent.Callable;
import java.util.concurrent.Executors;
import java.util.concurrent.ThreadLocalRandom;

/**
 * Transfers between the two PostgreSQL servers whose JDBC URLs are the arguments.
 *
 * <p>Each line of input is a number of clients and of seconds, and is answered with the transfers a second. So the JVM
 * stays warm from one run to the next.
 */
public class Bitronix {
    static final int CLIENTS_MAX = 32;

    public static void main(String[] urls) throws Exception {
        TransactionManagerServices.getConfiguration().setServerId("bench").setDisableJmx(true);
        PoolingDataSource from = open("from", urls[0]), to = open("to", urls[1]);
        var threads = Executors.newCachedThreadPool();
        try (var input = new Scanner(System.in)) {
            while (input.hasNextInt()) {
                int clients = input.nextInt();
                long began = System.nanoTime(), end = began + input.nextInt() * 1_000_000_000L, committed = 0;
                Callable<Long> client = () -> transferUntil(end, from, to);
                for (var count : threads.invokeAll(Collections.nCopies(clients, client))) {
                    committed += count.get();
                }
                System.out.println(committed * 1e9 / (System.nanoTime() - began));
            }
        } catch (Exception failure) {
            failure.printStackTrace();
        }
        Runtime.getRuntime().halt(0);
    }

    static long transferUntil(long end, PoolingDataSource from, PoolingDataSource to) throws Exception {
        var manager = TransactionManagerServices.getTransactionManager();
        long count = 0;
        for (; System.nanoTime() < end; count++) {
            manager.begin();
            add(from, -1);
            add(to, 1);
            manager.commit();
        }
        return count;
    }

    static void add(PoolingDataSource bank, long amount) throws Exception {
        try (var connection = bank.getConnection();
                var update = connection.prepareStatement("UPDATE accounts SET balance = balance + ? WHERE id = ?")) {
            update.setLong(1, amount);
            update.setInt(2, ThreadLocalRandom.current().nextInt(1, 100_001));
            update.executeUpdate();
        }
    }

    static PoolingDataSource open(String name, String url) {
        var pool = new PoolingDataSource();
        pool.setUniqueName(name);
        pool.setClassName("org.postgresql.xa.PGXADataSource");
        pool.getDriverProperties().setProperty("url", url);
        pool.setMaxPoolSize(CLIENTS_MAX);
        pool.setMaxIdleTime(3600);
        pool.setPreparedStatementCacheSize(4);
        pool.init();
        return pool;
    }
}
